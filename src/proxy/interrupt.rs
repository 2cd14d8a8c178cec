//! Ends waits that could otherwise outlast a revocation or a stop.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::task::{Context, Waker};

use crate::auth::Identity;

/// One worker's [`Interrupt`]s. The worker checks them, so an idle stream's task is never woken
/// only to find that nothing has changed.
#[derive(Default)]
pub struct Interrupts(RefCell<Vec<Weak<Interrupt>>>);

/// Tells one waiting exchange to give up.
pub struct Interrupt {
    identity: Option<Identity>,
    is_raised: Cell<bool>,
    waker: Cell<Option<Waker>>,
}

impl Interrupts {
    /// The interrupt is raised at the end of a drain, or when `identity` loses its access.
    pub fn register(&self, identity: Option<&Identity>) -> Rc<Interrupt> {
        let identity = identity.filter(|identity| identity.account().is_some()).cloned();
        let interrupt =
            Rc::new(Interrupt { identity, is_raised: Cell::new(false), waker: Cell::new(None) });
        self.0.borrow_mut().push(Rc::downgrade(&interrupt));
        interrupt
    }

    /// Call it a few times a second, since it also forgets the waits that have ended.
    pub fn raise_for_revoked(&self, has_access: impl Fn(&Identity) -> bool) {
        self.raise_if(|identity| identity.is_some_and(|identity| !has_access(identity)));
    }

    pub fn raise_all(&self) {
        self.raise_if(|_| true);
    }

    fn raise_if(&self, must_end: impl Fn(Option<&Identity>) -> bool) {
        self.0.borrow_mut().retain(|interrupt| match interrupt.upgrade() {
            Some(interrupt) if must_end(interrupt.identity.as_ref()) => {
                interrupt.is_raised.set(true);
                interrupt.waker.take().into_iter().for_each(Waker::wake);
                false
            }
            waiting => waiting.is_some(),
        });
    }
}

impl Interrupt {
    /// If it is not raised, the task is woken when it is.
    pub fn poll_raised(&self, cx: &Context<'_>) -> bool {
        let known = self.waker.take().filter(|waker| waker.will_wake(cx.waker()));
        self.waker.set(known.or_else(|| Some(cx.waker().clone())));
        self.is_raised.get()
    }
}
