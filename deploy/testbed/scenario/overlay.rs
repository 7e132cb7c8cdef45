//! Lays changes over a scenario: those of `--set`, and those of a file that has a `base`.

use toml::{Table, Value};

/// One top-level key, and what to lay over it.
pub(super) type Change = (String, Value);

/// Reads `KEY=VALUE`, where the key may have dots and a string needs no quotes.
pub(super) fn parse_setting(setting: &str) -> Result<Change, String> {
    let remedy = || "write KEY=VALUE, like seconds=60 or group.viewers.count=100".to_owned();
    let (key, value) = setting.split_once('=').ok_or_else(remedy)?;
    let value = value.trim().parse().unwrap_or_else(|_| Value::from(value.trim()));
    let mut path = key.trim().split('.').map(str::to_owned);
    let top = path.next().filter(|top| !top.is_empty()).ok_or_else(remedy)?;
    // The deepest key is a section, a name in it and that entry's key.
    let inner: Vec<_> = path.collect();
    if inner.len() > 2 {
        return Err(remedy());
    }
    let nest = |value, key| Value::Table(Table::from_iter([(key, value)]));
    Ok((top, inner.into_iter().rfold(value, nest)))
}

/// A table changes a section's keys, or those of the entries that it names; one with a `name` of
/// its own adds an entry, and `false` removes a section's key that takes no `false`. Anything else replaces what was there.
pub(super) fn apply(scenario: &mut Table, (key, change): &Change) -> Result<(), String> {
    match (scenario.get_mut(key), change) {
        (Some(Value::Table(section)), Value::Table(keys)) => {
            for (key, value) in keys {
                match (section.get_mut(key), value) {
                    (Some(Value::Table(inner)), Value::Table(keys)) => inner.extend(keys.clone()),
                    _ => drop(section.insert(key.clone(), value.clone())),
                }
            }
            section.retain(|key, value| key == "declared" || *value != Value::Boolean(false));
        }
        (Some(Value::Array(entries)), Value::Table(named)) => {
            for (name, keys) in named {
                let keys = keys.as_table().ok_or_else(|| format!("write {key}.{name}.KEY"))?;
                let mut tables = entries.iter_mut().filter_map(Value::as_table_mut);
                match tables.find(|entry| entry.get("name").and_then(Value::as_str) == Some(name)) {
                    Some(entry) => entry.extend(keys.clone()),
                    None if keys.contains_key("name") => entries.push(keys.clone().into()),
                    None => {
                        return Err(format!("there is no [[{key}]] named \"{name}\": check it"));
                    }
                }
            }
        }
        _ => drop(scenario.insert(key.clone(), change.clone())),
    }
    Ok(())
}
