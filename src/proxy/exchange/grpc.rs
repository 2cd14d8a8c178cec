//! A gRPC call's own deadline.

use crate::http::Fields;
use crate::time::Span;

/// `grpc-timeout`: up to eight digits and a unit. `None` if the call has no deadline.
pub fn timeout(fields: &Fields) -> Option<Span> {
    let text = fields.text("grpc-timeout")?;
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let count = i64::from(digits.parse::<u32>().ok().filter(|_| digits.len() <= 8)?);
    Some(match unit {
        "H" => Span::seconds(count * 3600),
        "M" => Span::seconds(count * 60),
        "S" => Span::seconds(count),
        "m" => Span::millis(count),
        "u" => Span::millis(count / 1000),
        "n" => Span::millis(count / 1_000_000),
        _ => return None,
    })
}
