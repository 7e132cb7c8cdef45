//! Sorting by a number. Every other sort is compiled anew for its type, and adds 2 kB to a page's
//! download; these share one.

/// Sorts from the least number up, and keeps the order of equals.
pub(crate) fn sort_by_number<T>(items: &mut [T], number: impl Fn(&T) -> f64) {
    items.sort_by_cached_key(|item| {
        // A float's bits count up from zero on both sides, so the negative ones are turned round.
        let bits = number(item).to_bits().cast_signed();
        if bits < 0 { bits ^ i64::MAX } else { bits }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_of_either_sign_come_in_order_and_equals_stay_as_they_were() {
        let mut items =
            [(2.5, 'e'), (-1.0, 'b'), (f64::INFINITY, 'g'), (0.0, 'd'), (2.5, 'f')].to_vec();
        items.extend([(-7.0, 'a'), (-0.5, 'c')]);
        sort_by_number(&mut items, |item| item.0);
        assert_eq!(String::from_iter(items.iter().map(|item| item.1)), "abcdefg");
    }
}
