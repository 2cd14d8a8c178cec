//! Finds every route that a request matches, in time that does not grow with the number of routes.
//! A router that gives only the best match would not do: all matching limits apply.

use std::borrow::Cow;

use hashbrown::HashMap;
use http::Method;
use smallvec::SmallVec;

use super::path::{PathVariants, Segments, fold_segment};
use super::pattern::{Pattern, RouteSegment};
use super::route::Route;
use crate::policy::limit_id::LimitId;

/// What a route is listed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    Limit(LimitId),
    /// An index into the policy's scopes.
    Scope(usize),
    KeyRequired,
    Except(LimitId),
    Public,
    Optional,
    Publishable,
}

impl Purpose {
    /// Whether a match lifts a restriction, as opposed to adding one.
    pub fn exempts(self) -> bool {
        matches!(self, Self::Except(_) | Self::Public | Self::Optional | Self::Publishable)
    }
}

/// A route, and the list of the policy that it is in.
#[derive(Debug)]
pub struct Listing {
    pub purpose: Purpose,
    pub route: Route,
    pub identity: String,
    /// Which of the route's patterns this is.
    pattern: usize,
    is_constrained: bool,
}

impl Listing {
    fn pattern(&self) -> &Pattern {
        &self.route.patterns()[self.pattern]
    }

    /// Among listings with the same segments, the lower rank is the more specific.
    fn rank(&self) -> (bool, bool) {
        (self.route.method.is_none(), !self.is_constrained)
    }

    fn accepts(&self, segments: &Segments<'_>) -> bool {
        !self.is_constrained || self.pattern().accepts(segments)
    }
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
    /// Each route once, in the order that it was added.
    routes: Vec<(Route, Purpose)>,
    /// Indexes into `routes`.
    by_purpose: HashMap<Purpose, Vec<usize>>,
    has_methods: bool,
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
    /// What each named wildcard took, by the path's variant and the index of its first segment.
    rests: Vec<((Option<usize>, usize), String)>,
}

impl Router {
    pub fn add(&mut self, route: Route, purpose: Purpose) {
        for (index, pattern) in route.patterns().iter().enumerate() {
            let mut branch = &mut self.root;
            for segment in &pattern.segments {
                branch = match segment {
                    RouteSegment::Literal(literal) => {
                        branch.literals.entry(fold_segment(literal).into_owned()).or_default()
                    }
                    RouteSegment::Named(_) | RouteSegment::Constrained(_) => {
                        branch.named.get_or_insert_default()
                    }
                };
            }
            let listings = if pattern.rest.is_some() {
                &mut branch.open_ended
            } else {
                &mut branch.ending_here
            };
            let listing = Listing {
                purpose,
                identity: route.identity(),
                route: route.clone(),
                pattern: index,
                is_constrained: pattern.is_constrained(),
            };
            let place = listings.partition_point(|earlier| earlier.rank() <= listing.rank());
            listings.insert(place, listing);
        }
        self.has_methods |= route.method.is_some();
        self.by_purpose.entry(purpose).or_default().push(self.routes.len());
        self.routes.push((route, purpose));
    }

    pub fn routes(&self) -> &[(Route, Purpose)] {
        &self.routes
    }

    pub fn routes_for(&self, purpose: Purpose) -> impl Iterator<Item = &Route> {
        self.by_purpose.get(&purpose).into_iter().flatten().map(|&index| &self.routes[index].0)
    }

    /// Whether a request's method can affect what it matches.
    pub fn has_methods(&self) -> bool {
        self.has_methods
    }

    #[inline(always)]
    pub fn find<'a>(&'a self, method: &Method, path: &'a str) -> Matches<'a> {
        self.find_with_overrides(method, &[], path)
    }

    /// Encoding a path differently cannot bypass a limit. A route that restricts matches if any
    /// variant of the path does. One that exempts needs both the normalized and the literal path.
    ///
    /// Likewise for `overrides`, the other methods that the request asks the origin to assume: a
    /// route that restricts needs to take any one of the methods, and one that exempts all.
    #[inline(always)]
    pub fn find_with_overrides<'a>(
        &'a self,
        method: &Method,
        overrides: &[Cow<'_, [u8]>],
        path: &'a str,
    ) -> Matches<'a> {
        if self.routes.is_empty() {
            Matches::default()
        } else {
            self.search(method, overrides, path)
        }
    }

    fn search<'a>(
        &'a self,
        method: &Method,
        overrides: &[Cow<'_, [u8]>],
        path: &'a str,
    ) -> Matches<'a> {
        let mut matches = Matches::default();
        let variants = PathVariants::of(path);
        let restricts = |Listing { route, purpose, .. }: &Listing| {
            !purpose.exempts()
                && (route.takes(method) || overrides.iter().any(|other| route.takes_named(other)))
        };
        let exempts = |Listing { route, purpose, .. }: &Listing| {
            purpose.exempts()
                && route.takes(method)
                && overrides.iter().all(|other| route.takes_named(other))
                && !variants.has_dot_dot
                && route.is_spelt_by(path)
                && !method.as_str().bytes().any(|byte| byte.is_ascii_lowercase())
        };
        self.root.visit(&variants.normalized, &mut |listing| {
            if (restricts(listing) || exempts(listing)) && listing.accepts(&variants.normalized) {
                matches.hits.push(Hit { listing, variant: None });
            }
        });
        for (index, other) in variants.others.iter().enumerate() {
            self.root.visit(other, &mut |listing| {
                if restricts(listing) && listing.accepts(other) {
                    matches.hits.push(Hit { listing, variant: Some(index) });
                }
            });
        }
        let mut has_parameters = false;
        for hit in &matches.hits {
            let Pattern { segments, rest } = hit.listing.pattern();
            has_parameters |=
                segments.iter().any(|segment| !matches!(segment, RouteSegment::Literal(_)));
            if rest.as_ref().is_some_and(|rest| !rest.name.is_empty()) {
                let taken = variants.get(hit.variant)[segments.len()..].join("/");
                matches.rests.push(((hit.variant, segments.len()), taken));
            }
        }
        if has_parameters {
            matches.variants = Some(Box::new(variants));
        }
        matches
    }
}

impl Branch {
    fn visit<'a>(&'a self, segments: &[Cow<'_, str>], found: &mut impl FnMut(&'a Listing)) {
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

    /// The value of the parameter `name` in a route that matched.
    pub fn segment(&self, hit: Hit<'_>, name: &str) -> Option<&str> {
        let (pattern, name) = (hit.listing.pattern(), hit.listing.route.parameter(name)?);
        if pattern.rest.as_ref().is_some_and(|rest| rest.name == name) {
            let place = (hit.variant, pattern.segments.len());
            return self
                .rests
                .iter()
                .find(|(own, _)| *own == place)
                .map(|(_, taken)| taken.as_str());
        }
        pattern.value(name, self.variants.as_deref()?.get(hit.variant))
    }
}
