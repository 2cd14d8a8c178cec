//! Finds every route that a request matches, in time that does not grow with the number of routes.
//! A router that gives only the best match would not do: all matching limits apply.

use hashbrown::HashMap;
use http::Method;
use smallvec::SmallVec;

use super::path::{PathVariants, Segments, fold_segment};
use super::route::{Route, Segment};
use crate::policy::limit_id::LimitId;

/// What a route is listed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Limit(LimitId),
    /// An index into the policy's scopes.
    Scope(usize),
    KeyRequired,
    Except(LimitId),
    Public,
    Publishable,
}

impl Purpose {
    fn exempts(self) -> bool {
        matches!(self, Self::Except(_) | Self::Public | Self::Publishable)
    }
}

/// A route, and the list of the policy that it is in.
#[derive(Debug)]
pub struct Listing {
    pub purpose: Purpose,
    pub route: Route,
    pub identity: String,
}

/// One route that a request matched.
#[derive(Clone, Copy, Debug)]
pub struct Hit<'a> {
    pub listing: &'a Listing,
    /// Which of the path's other variants matched, or `None` for the normalized one.
    pub variant: Option<usize>,
}

/// Every route of a policy, in a trie of path segments.
#[derive(Debug, Default)]
pub struct Router {
    root: Branch,
    is_used: bool,
}

#[derive(Debug, Default)]
struct Branch {
    literals: HashMap<String, Branch>,
    named: Option<Box<Branch>>,
    ending_here: Vec<Listing>,
    open_ended: Vec<Listing>,
}

/// The routes that one request matches, the most specific first.
#[derive(Debug, Default)]
pub struct Matches<'a> {
    pub hits: SmallVec<[Hit<'a>; 4]>,
    /// Kept only if a route with a named segment matched.
    variants: Option<Box<PathVariants<'a>>>,
}

impl Router {
    pub fn add(&mut self, route: Route, purpose: Purpose) {
        let mut branch = &mut self.root;
        for segment in &route.segments {
            branch = match segment {
                Segment::Literal(literal) => {
                    branch.literals.entry(fold_segment(literal).into_owned()).or_default()
                }
                Segment::Named(_) => branch.named.get_or_insert_default(),
            };
        }
        let listings =
            if route.open_ended { &mut branch.open_ended } else { &mut branch.ending_here };
        let place = match route.method {
            Some(_) => listings.partition_point(|listing| listing.route.method.is_some()),
            None => listings.len(),
        };
        listings.insert(place, Listing { purpose, identity: route.identity(), route });
        self.is_used = true;
    }

    /// Encoding a path differently cannot bypass a limit. A route that restricts matches if any
    /// variant of the path does. One that exempts needs both the normalized and the literal path.
    #[inline(always)]
    pub fn find<'a>(&'a self, method: &Method, path: &'a str) -> Matches<'a> {
        if self.is_used { self.search(method, path) } else { Matches::default() }
    }

    fn search<'a>(&'a self, method: &Method, path: &'a str) -> Matches<'a> {
        let mut matches = Matches::default();
        let variants = PathVariants::of(path);
        let is_exact = |route: &Route| {
            !variants.has_dot_dot
                && route.is_spelt_by(path)
                && !method.as_str().bytes().any(|byte| byte.is_ascii_lowercase())
        };
        self.root.visit(&variants.normalized, &mut |listing| {
            if listing.route.takes(method)
                && (!listing.purpose.exempts() || is_exact(&listing.route))
            {
                matches.hits.push(Hit { listing, variant: None });
            }
        });
        for (index, other) in variants.others.iter().enumerate() {
            self.root.visit(other, &mut |listing| {
                if listing.route.takes(method) && !listing.purpose.exempts() {
                    matches.hits.push(Hit { listing, variant: Some(index) });
                }
            });
        }
        let is_named = |segment: &Segment| matches!(segment, Segment::Named(_));
        if matches.hits.iter().any(|hit| hit.listing.route.segments.iter().any(is_named)) {
            matches.variants = Some(Box::new(variants));
        }
        matches
    }
}

impl Branch {
    fn visit<'a>(
        &'a self,
        segments: &[std::borrow::Cow<'_, str>],
        found: &mut impl FnMut(&'a Listing),
    ) {
        match segments.split_first() {
            Some((first, rest)) => {
                for branch in
                    [self.literals.get(first.as_ref()), self.named.as_deref()].into_iter().flatten()
                {
                    branch.visit(rest, found);
                }
            }
            None => self.ending_here.iter().for_each(&mut *found),
        }
        self.open_ended.iter().for_each(found);
    }
}

impl<'a> Matches<'a> {
    pub fn first(&self, purpose: Purpose) -> Option<Hit<'a>> {
        self.hits.iter().copied().find(|hit| hit.listing.purpose == purpose)
    }

    pub fn has(&self, purpose: Purpose) -> bool {
        self.first(purpose).is_some()
    }

    /// The value of the segment `:name` in a route that matched.
    pub fn segment(&self, hit: Hit<'_>, name: &str) -> Option<&str> {
        let variants = self.variants.as_deref()?;
        let segments: &Segments<'_> =
            hit.variant.map_or(&variants.normalized, |index| &variants.others[index]);
        segments.get(hit.listing.route.position_of(name)?).map(AsRef::as_ref)
    }
}
