//! A store folder on a disk that is full, or that stalls.

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, prlimit};

use super::rig::{Steps, with_faults};
use crate::support::{Headgate, Origin, Setup, get, wait_until};

const QUOTA: &str = "limits: { yearly: { per: ip, quota: 100000/year } }\n";

/// Spends one unit, and gives how many have been spent.
fn spend(proxy: &Headgate) -> i64 {
    100_000 - proxy.send(&get("/")).number("x-quota-remaining")
}

/// No file can grow past this. The proxy's own log is shorter.
fn limit_file_size(proxy: &Headgate, bytes: Option<u64>) {
    let usual = getrlimit(Resource::Fsize);
    let limit = Rlimit { current: bytes.or(usual.current), ..usual };
    prlimit(Pid::from_raw(proxy.pid() as i32), Resource::Fsize, limit).unwrap();
}

/// Spends until the journal is full, and then some more. Gives how many units that took.
fn fill_disk(proxy: &Headgate) -> i64 {
    limit_file_size(proxy, Some(4096));
    wait_until("the journal to be full", || spend(proxy) > 0 && proxy.metric("store_up") == 0.0);
    spend(proxy)
}

#[test]
fn sigusr2_is_declined_while_counts_are_only_in_memory() {
    let origin = Origin::plain();
    let proxy = Headgate::start(QUOTA, &origin);
    let used = fill_disk(&proxy);
    proxy.signal(Signal::USR2);
    proxy.wait_for_log("so counts would be lost");
    assert_eq!(spend(&proxy), used + 1);

    limit_file_size(&proxy, None);
    wait_until("the store to recover", || proxy.metric("store_up") == 1.0);
    proxy.signal(Signal::USR2);
    wait_until("the replacement", || proxy.log().matches("listening on").count() == 2);
    assert_eq!(spend(&proxy), used + 2);
}

#[test]
fn sigusr2_is_declined_on_a_full_disk_that_no_write_has_met_yet() {
    let origin = Origin::plain();
    let proxy = Headgate::start("limits: { hourly: { per: ip, rate: 1/h } }", &origin);
    limit_file_size(&proxy, Some(4096));
    assert_eq!(proxy.send(&get("/")).status(), 200);
    proxy.signal(Signal::USR2);
    proxy.wait_for_log("so counts would be lost");
    assert_eq!(proxy.send(&get("/")).status(), 429);
}

#[test]
fn a_stop_that_loses_counts_exits_with_1() {
    let origin = Origin::plain();
    let mut proxy = Headgate::start(QUOTA, &origin);
    fill_disk(&proxy);
    proxy.signal(Signal::TERM);
    assert_eq!(proxy.wait_for_exit().code(), Some(1));
    assert!(proxy.log().contains("stopped with counts that could not be saved"));
}

#[test]
fn a_stalled_disk_holds_up_one_worker_and_is_an_outage_for_the_others() {
    let origin = Origin::plain();
    // The first worker, which also accepts, gets the first connection, and the other the second.
    for stuck_worker in [0, 1] {
        let setup = with_faults(Setup::new(QUOTA).origin(&origin));
        let proxy = setup.start();
        let mut callers = [proxy.connect(), proxy.connect()];
        wait_until("both connections", || proxy.metric("connections") == 2.0);
        callers.swap(0, stuck_worker);
        let [mut stuck, mut other] = callers;
        proxy.folder.write("stall", "");
        stuck.put(get("/").bytes());
        proxy.wait_for_log("a write to its journal took over");
        assert_eq!(proxy.metric("store_up"), 0.0);
        assert_eq!(other.send(&get("/")).unwrap().status(), 200);
        let new_callers = [(); 4].map(|()| proxy.connect());
        for mut caller in new_callers {
            assert_eq!(caller.send(&get("/")).unwrap().status(), 200);
        }

        std::fs::remove_file(proxy.folder.path("stall")).unwrap();
        assert_eq!(stuck.message().status(), 200);
        wait_until("the store to recover", || proxy.metric("store_up") == 1.0);
        drop(proxy);
        assert_eq!(spend(&setup.start()), 7);
    }
}
