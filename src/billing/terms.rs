//! The terms on which a request spends a quota.

use std::fmt;

use internment::Intern;

use super::money::Price;
use super::tariff::Tariff;
use crate::limit::Amount;

/// A plan's name on a bill. Like a [`Tariff`], it is copied and compared as a pointer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PlanName(Intern<String>);

impl PlanName {
    pub fn new(name: &str) -> Self {
        Self(Intern::from_ref(name))
    }

    pub fn as_str(self) -> &'static str {
        self.0.as_ref()
    }
}

impl fmt::Display for PlanName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Everything that decides what a unit costs, and which line of the bill it goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BillingTerms {
    /// [`Amount::MAX`] if it is unlimited.
    pub quota: Amount,
    pub tariff: Option<Tariff>,
    /// `None` without a tariff, since such terms make no line.
    pub plan: Option<PlanName>,
}

impl BillingTerms {
    /// Terms as format 1 stored them: at most one price, and no plan.
    pub fn flat(quota: Amount, price: Option<Price>) -> Self {
        Self { quota, tariff: price.map(Tariff::flat), plan: None }
    }

    /// Reads what `Display` writes.
    pub fn decode(text: &str) -> Option<Self> {
        let mut fields = text.splitn(5, ' ');
        let quota = Amount::parse_millionths(fields.next()?)?;
        let tariff = match fields.next() {
            Some(currency) => Some(Tariff::decode(currency, fields.next()?, fields.next()?)?),
            None => None,
        };
        Some(Self { quota, tariff, plan: fields.next().map(PlanName::new) })
    }
}

/// The stored form, on one line: `QUOTA [TARIFF [PLAN]]`, with the quota in millionths.
impl fmt::Display for BillingTerms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.quota.millionths())?;
        let Some(tariff) = self.tariff else { return Ok(()) };
        write!(f, " {}", tariff.encoded())?;
        self.plan.map_or(Ok(()), |plan| write!(f, " {plan}"))
    }
}
