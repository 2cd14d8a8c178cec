//! The store's thread: it runs calls, watches Redis, and catches up after an outage.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::sleep;

use super::fault::{Fault, within};
use super::join::Membership;
use super::link::{Dialer, Link};
use super::node::Node;
use crate::time::Moment;

/// How late a lease is given back, at most, and how soon a late debt is paid.
const TICK: Duration = Duration::from_millis(100);
const HEARTBEAT: Duration = Duration::from_secs(1);
/// Between tries to reach Redis, unless it had been working for a heartbeat or more.
const RETRY: Duration = Duration::from_millis(250);
/// For connecting and joining, which on a Cluster may pass over several silent servers.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);
/// An outage ends when the backlog is this short, or after so many rounds of paying it.
const SHORT_BACKLOG: usize = 256;
const MOST_ROUNDS: usize = 4;

pub struct Upkeep {
    pub node: Arc<Node>,
    pub dialer: Dialer,
    pub membership: Membership,
}

impl Upkeep {
    /// Reaches Redis, and sends requests to it from then on.
    pub async fn connect(&self) -> Result<(), Fault> {
        self.reach().await.map(|link| self.resume(link))
    }

    /// Joins, and tells Redis what it missed.
    async fn reach(&self) -> Result<Arc<Link>, Fault> {
        let link = within(CONNECT_TIMEOUT, async {
            let link = self.dialer.dial().await?;
            self.membership.join(&self.node, &link).await.map(|()| Arc::new(link))
        });
        let link = link.await?;
        for _ in 0..MOST_ROUNDS {
            self.catch_up(&link).await?;
            if self.node.backlog.lock().len() <= SHORT_BACKLOG {
                break;
            }
        }
        Ok(link)
    }

    fn resume(&self, link: Arc<Link>) {
        // What was spent during the last round is queued ahead of the requests that follow.
        let mut backlog = self.node.backlog.lock();
        self.node.post(backlog.take_steps());
        self.node.breaker.close(link);
    }

    /// Runs until `closing` turns true, and then gives back what the node holds.
    pub async fn run(&self, closing: watch::Receiver<bool>) {
        tokio::select! {
            () = self.watch_redis(closing) => self.finish().await,
            () = self.tend_holds() => {}
        }
    }

    async fn watch_redis(&self, mut closing: watch::Receiver<bool>) {
        let (mut connected, mut beaten) = (Instant::now(), Instant::now());
        loop {
            let pause = if self.node.breaker.is_up() { TICK } else { RETRY };
            tokio::select! {
                _ = closing.wait_for(|closing| *closing) => return,
                () = sleep(pause) => {}
                () = self.node.breaker.opened.notified(), if connected.elapsed() >= HEARTBEAT => {}
            }
            let Ok(link) = self.node.breaker.link() else {
                self.reconnect().await;
                connected = Instant::now();
                continue;
            };
            let mut result = self.catch_up(&link).await;
            if result.is_ok() && beaten.elapsed() >= HEARTBEAT {
                result = self.heartbeat(&link).await;
                beaten = Instant::now();
            }
            if let Err(fault) = result {
                self.node.fail(&link, &fault);
            }
        }
    }

    async fn reconnect(&self) {
        let store = &self.node.settings.location;
        // A Redis that answers, but too slowly for requests, would begin a new outage at once.
        let prompt = async {
            let link = self.reach().await?;
            within(self.node.timeout(), self.membership.renew(&self.node, &link)).await?;
            Ok::<_, Fault>(link)
        };
        match prompt.await {
            Ok(link) => {
                self.resume(link);
                tracing::info!("the store {store} is available again");
            }
            Err(fault) => {
                let is_news = self.node.breaker.stay_open(&fault);
                if is_news && self.node.breaker.is_refused() {
                    tracing::error!(
                        "cannot use the store {store}: {fault}; requests that meet a limit get 503"
                    );
                } else if is_news && !matches!(fault, Fault::Unreachable(_)) {
                    self.node.report_outage(&fault);
                }
            }
        }
    }

    async fn heartbeat(&self, link: &Link) -> Result<(), Fault> {
        within(self.node.background_timeout(), self.membership.renew(&self.node, link)).await?;
        match self.dialer.moved(link).await {
            Some(host) => Err(Fault::Unreachable(format!("the primary has moved to {host}"))),
            None => Ok(()),
        }
    }

    /// Nothing is lost if this fails: what it has not sent goes back, and what it has is a doubt.
    async fn catch_up(&self, link: &Link) -> Result<(), Fault> {
        let node = &self.node;
        let next_doubt = || node.backlog.lock().doubts.pop();
        while let Some(doubt) = next_doubt() {
            let steps = node.resolve(link, doubt).await?;
            node.backlog.lock().put_back(steps.into_iter());
        }
        let steps = node.backlog.lock().take_steps();
        let mut calls = node.split(steps).into_iter();
        while let Some(steps) = calls.next() {
            match node.call_on(link, &steps, false, node.background_timeout()).await {
                Ok(_) => {}
                Err(fault @ Fault::Data(_)) => node.report_foreign_value(&fault),
                Err(fault) => {
                    node.backlog.lock().put_back(calls.flatten());
                    return Err(fault);
                }
            }
        }
        Ok(())
    }

    async fn tend_holds(&self) {
        loop {
            sleep(TICK).await;
            let now = self.node.time.steady();
            self.node.release(|leases| leases.end_by(now));
            self.node.refusals.write().sweep(now);
            if self.node.breaker.is_up() {
                let mut slots = self.node.slots.lock();
                self.node.post(slots.renewals());
            }
        }
    }

    async fn finish(&self) {
        let node = &self.node;
        self.drain().await;
        node.release(|leases| leases.end_by(Moment::NEVER));
        self.drain().await;
        if node.backlog.lock().len() == 0 {
            return;
        }
        let result = match node.breaker.link() {
            Ok(link) => self.catch_up(&link).await,
            Err(_) => self.connect().await,
        };
        self.drain().await;
        let left = node.backlog.lock().len();
        if left > 0 {
            let cause = result.err().map_or("Redis failed".into(), |fault| fault.to_string());
            tracing::error!(
                "{left} changes to counters never reached Redis, and are lost: {cause}"
            );
        }
    }

    /// Every job ends, since each of its calls has a timeout.
    async fn drain(&self) {
        while self.node.unfinished.load(SeqCst) > 0 {
            sleep(Duration::from_millis(1)).await;
        }
    }
}
