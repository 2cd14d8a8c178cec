//! Numbers, as people type them.

use crate::limit::Amount;
use crate::source::problem::InvalidValue;

/// A number such as `1000`, `1,000`, `1_000`, `10k`, `2M` or `0.5`.
pub fn amount(text: &str) -> Result<Amount, InvalidValue> {
    let mut groups = text.split(',');
    let first = groups.next().unwrap_or_default();
    let in_threes = groups.all(|group| group.bytes().take_while(u8::is_ascii_digit).count() == 3);
    if !in_threes || (text.contains(',') && (first.contains('.') || first == "0")) {
        return Err(format!(
            "`{text}` is ambiguous; use a point for decimals, and commas only between thousands"
        )
        .into());
    }
    let digits = text.replace([',', '_', ' ', '\u{a0}', '\u{202f}'], "");
    let digits = match (digits.strip_suffix(['k', 'K']), digits.strip_suffix(['m', 'M'])) {
        (Some(thousands), _) => format!("{thousands}e3"),
        (_, Some(millions)) => format!("{millions}e6"),
        _ => digits,
    };
    Amount::parse_exact(&digits)
        .map_err(|error| format!("`{text}` {error}; write a number such as 100").into())
}

/// An amount that a limit allows. `1.000` is a thousand to many people, so it is refused.
pub fn allowance(text: &str) -> Result<Amount, InvalidValue> {
    if let Some((whole, fraction)) = text.split_once('.')
        && matches!(whole.as_bytes(), [b'1'..=b'9', ..] if whole.len() <= 3)
        && fraction
            .split('.')
            .all(|group| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit()))
    {
        let thousands = text.replace('.', "");
        return Err(format!(
            "`{text}` is ambiguous; write {thousands} for thousands, or {text}0 for a decimal"
        )
        .into());
    }
    amount(text)
}

/// A whole number that fits `T`, in any spelling that an allowance may have.
pub fn whole<T: TryFrom<i128>>(text: &str) -> Result<T, String> {
    let text = text.trim();
    let (sign, digits) = text.strip_prefix('-').map_or((1, text), |digits| (-1, digits));
    let size = Some(allowance(digits)?).filter(|size| size.is_whole());
    size.and_then(|size| T::try_from(sign * i128::from(size.floor())).ok())
        .ok_or_else(|| format!("`{text}` is not a whole number in range; write one such as 100"))
}
