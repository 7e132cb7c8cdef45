//! A linear program, written row by row. Only this module knows the solver.

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, NonnegativeConeT, SolverStatus};

use super::Unsolved;

/// A sum of variables, each given by its number and its coefficient.
pub(crate) type Terms = Vec<(usize, f64)>;

#[derive(Debug, Clone, Default)]
pub(crate) struct Program {
    variables: usize,
    rows: Vec<(Terms, f64)>,
}

impl Program {
    pub(crate) fn free_variable(&mut self) -> usize {
        self.variables += 1;
        self.variables - 1
    }

    /// A variable that is at least 0.
    pub(crate) fn variable(&mut self) -> usize {
        let variable = self.free_variable();
        self.at_least(vec![(variable, 1.0)], 0.0);
        variable
    }

    pub(crate) fn at_most(&mut self, terms: Terms, bound: f64) {
        if !terms.is_empty() || bound < 0.0 {
            self.rows.push((terms, bound));
        }
    }

    pub(crate) fn at_least(&mut self, terms: Terms, bound: f64) {
        self.at_most(terms.into_iter().map(|(variable, by)| (variable, -by)).collect(), -bound);
    }

    /// The least value that `objective` can take.
    pub(crate) fn minimise(&self, objective: &Terms) -> Result<f64, Unsolved> {
        Ok(self.solve(objective)?.0)
    }

    /// That value, and the variables' values there.
    pub(crate) fn solve(&self, objective: &Terms) -> Result<(f64, Vec<f64>), Unsolved> {
        let (mut rows, mut columns, mut values) = (Vec::new(), Vec::new(), Vec::new());
        for (row, (terms, _)) in self.rows.iter().enumerate() {
            rows.extend(terms.iter().map(|_| row));
            columns.extend(terms.iter().map(|term| term.0));
            values.extend(terms.iter().map(|term| term.1));
        }
        let (height, width) = (self.rows.len(), self.variables);
        let matrix = CscMatrix::new_from_triplets(height, width, rows, columns, values);
        let bounds: Vec<_> = self.rows.iter().map(|row| row.1).collect();
        let mut costs = vec![0.0; width];
        objective.iter().for_each(|&(variable, by)| costs[variable] += by);
        let settings = DefaultSettings { verbose: false, ..DefaultSettings::default() };
        let (linear, cones) = (CscMatrix::zeros((width, width)), [NonnegativeConeT(height)]);
        let mut solver = DefaultSolver::new(&linear, &costs, &matrix, &bounds, &cones, settings)
            .map_err(|error| Unsolved::Solver(error.to_string()))?;
        solver.solve();
        match solver.solution.status {
            SolverStatus::Solved | SolverStatus::AlmostSolved => {
                Ok((solver.solution.obj_val, solver.solution.x))
            }
            SolverStatus::PrimalInfeasible | SolverStatus::AlmostPrimalInfeasible => {
                Err(Unsolved::Infeasible)
            }
            status => Err(Unsolved::Solver(status.to_string())),
        }
    }
}
