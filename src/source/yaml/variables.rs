//! `${VAR}` and `${VAR:-default}` in values.

/// Replaces each variable with what `lookup` gives. `$${` stands for a plain `${`.
pub fn expand(value: &str, lookup: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut expanded = String::new();
    let mut rest = value;
    while let Some((before, after)) = rest.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            rest = after;
            continue;
        }
        let (inside, after) =
            after.split_once('}').ok_or("`${` is never closed; write `${NAME}`")?;
        let (name, default) = match inside.split_once(":-") {
            Some((name, default)) => (name, Some(default)),
            None => (inside, None),
        };
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        {
            return Err(format!(
                "`{name}` cannot name a variable; write `${{NAME}}` or `${{NAME:-default}}`"
            ));
        }
        match (lookup(name), default) {
            (Some(value), None) => expanded.push_str(&value),
            (Some(value), Some(_)) if !value.is_empty() => expanded.push_str(&value),
            (_, Some(default)) => expanded.push_str(default),
            (None, None) => {
                return Err(format!(
                    "the environment variable {name} is not set; set it, or write `${{{name}:-default}}`"
                ));
            }
        }
        rest = after;
    }
    Ok(expanded + rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_defaults_and_escapes_expand() {
        let lookup = |name: &str| (name == "HOST").then(|| "${db}".to_owned());
        assert_eq!(expand("${HOST}:${PORT:-6379} $${x}", lookup).unwrap(), "${db}:6379 ${x}");
        assert!(expand("${PORT}", lookup).unwrap_err().contains("PORT is not set"));
    }
}
