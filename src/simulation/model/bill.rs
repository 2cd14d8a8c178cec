//! The rules of a bill, applied one unit at a time.

use std::collections::BTreeMap;

use jiff::civil::Date;

use crate::simulation::config::Overage;

/// What a unit is priced by. A plan matters only where there is a price.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terms {
    pub quota: u64,
    pub priced: Option<(usize, Overage)>,
}

/// One thing that happened to a quota's counter.
#[derive(Clone, Debug)]
pub enum Entry {
    Charge {
        request: usize,
        units: u64,
        terms: Terms,
        day: Date,
    },
    /// The request turned out to cost `units`.
    Settle {
        request: usize,
        units: u64,
    },
    Credit {
        units: u64,
        terms: Terms,
    },
    Reset,
}

#[derive(Clone)]
struct Charged {
    units: u64,
    terms: Terms,
    day: Date,
    stretch: usize,
    /// How many of its units were overage when it was admitted.
    overage: u64,
}

struct OverageUnit {
    /// Consecutive charges on equal terms are one stretch.
    stretch: usize,
    quota: u64,
    /// Its plan and price.
    line: Option<(usize, u64)>,
}

/// The result of replaying a counter's entries.
#[derive(Default)]
pub struct Bill {
    pub terms: Option<Terms>,

    stretch: usize,
    requests: BTreeMap<usize, Charged>,
    overage: Vec<OverageUnit>,
    forgiven: Vec<OverageUnit>,
    credit: u64,
}

impl Bill {
    pub fn of(entries: &[Entry]) -> Self {
        let mut bill = Self::default();
        entries.iter().for_each(|entry| bill.apply(entry.clone()));
        bill
    }

    pub fn apply(&mut self, entry: Entry) {
        match entry {
            Entry::Charge { request, units, terms, day } => {
                self.take_terms(&terms);
                let (stretch, before) = (self.stretch, self.overage_units());
                self.requests
                    .insert(request, Charged { units: 0, terms, day, stretch, overage: 0 });
                self.apply(Entry::Settle { request, units });
                self.requests.get_mut(&request).unwrap().overage = self.overage_units() - before;
            }
            Entry::Settle { request, units } => {
                // A reset has already cleared a charge that is not here.
                let Some(charged) = self.requests.get(&request).cloned() else { return };
                (charged.units..units).for_each(|_| self.add_unit(request, &charged));
                for number in 0..charged.units.saturating_sub(units) {
                    self.refund_unit(request, charged.stretch, number < charged.overage);
                }
            }
            Entry::Credit { units, terms } => {
                self.take_terms(&terms);
                self.credit += units;
                let forgiven = (0..units).filter_map(|_| self.overage.pop());
                self.forgiven.extend(forgiven);
            }
            Entry::Reset => (self.requests, self.overage, self.forgiven) = Default::default(),
        }
    }

    fn take_terms(&mut self, terms: &Terms) {
        self.stretch += usize::from(self.terms.replace(terms.clone()).as_ref() != Some(terms));
    }

    fn add_unit(&mut self, request: usize, Charged { terms, stretch, .. }: &Charged) {
        self.requests.get_mut(&request).unwrap().units += 1;
        if self.used() > self.allowed(terms.quota) {
            let number = self.overage.len() as u64 + 1;
            let line = terms.priced.as_ref().map(|(plan, overage)| {
                let tier = overage.tiers.iter().find(|(last, _)| number <= *last);
                (*plan, tier.map_or(overage.last_price, |(_, price)| *price))
            });
            let stretch = if self.terms.as_ref() == Some(terms) { self.stretch } else { *stretch };
            self.overage.push(OverageUnit { stretch, quota: terms.quota, line });
        }
    }

    fn refund_unit(&mut self, request: usize, stretch: usize, was_overage: bool) {
        self.requests.get_mut(&request).unwrap().units -= 1;
        let latest = |units: &[OverageUnit]| units.iter().rposition(|unit| unit.stretch == stretch);
        if let Some(index) = latest(&self.overage) {
            self.overage.remove(index);
        } else if let Some(index) = latest(&self.forgiven).filter(|_| was_overage) {
            self.forgiven.remove(index);
            self.forgiven.extend(self.overage.pop());
        }
    }

    pub fn used(&self) -> u64 {
        self.requests.values().map(|charged| charged.units).sum()
    }

    /// Credit that forgave overage past a smaller quota is spent, but no quota allows less than a
    /// smaller one.
    pub fn allowed(&self, quota: u64) -> u64 {
        let spent = |quota| self.forgiven.iter().filter(|unit| unit.quota < quota).count() as u64;
        let with_credit = |quota| quota + self.credit - spent(quota);
        let smaller = self.forgiven.iter().map(|unit| unit.quota).filter(|past| *past < quota);
        smaller.map(with_credit).fold(with_credit(quota), u64::max)
    }

    pub fn overage_units(&self) -> u64 {
        self.overage.len() as u64
    }

    /// Units by plan and price.
    pub fn lines(&self) -> BTreeMap<(usize, u64), u64> {
        let mut lines = BTreeMap::new();
        self.overage
            .iter()
            .filter_map(|unit| unit.line)
            .for_each(|line| *lines.entry(line).or_default() += 1);
        lines
    }

    pub fn cents(&self) -> u64 {
        self.overage.iter().filter_map(|unit| unit.line).map(|(_, price)| price).sum()
    }

    pub fn days(&self) -> impl Iterator<Item = (Date, u64)> {
        self.requests.values().map(|charged| (charged.day, charged.units))
    }

    /// Whether a request would be admitted. It tries the charge, so the bill is used up.
    pub fn admits(mut self, units: u64, terms: &Terms) -> bool {
        if units == 0 || self.used() + units <= self.allowed(terms.quota) {
            return true;
        }
        let Some((_, overage)) = &terms.priced else { return false };
        let (request, day) = (usize::MAX, Date::ZERO);
        self.apply(Entry::Charge { request, units, terms: terms.clone(), day });
        overage.cap.is_none_or(|cap| self.cents() <= cap)
    }
}
