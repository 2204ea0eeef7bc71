//! This router's part in a coordinated network: it reports its consumers' requests, and follows the controller's plan.

mod counts;
pub mod monitor;

use std::time::Duration;

use ndn_xdp_common::{events::Event, rewrite::hint::HeldBy, time::Time, wire::tlv};
use ndn_xdp_core::{
    controller::{
        message::{Held, Plan},
        request_counter::RequestCounter,
    },
    defence::Request,
    name,
    name::element,
    policy::{RouterName, monitor_prefix},
    store::Storage,
};
use tracing::{info, warn};

pub use self::counts::NetworkCounts;
use self::monitor::Monitor;
use crate::{
    forwarder::client::ForwarderClient,
    kernel::{HintTables, KernelCache, Result},
    nats::{Login, uplink::Uplink},
};

pub struct Coordination {
    pub router: RouterName,
    login: Login,
    pub uplink: Uplink,
    request_counter: RequestCounter,
    period: Duration,
    /// How far into a period it reports: late enough for a monitor to have fetched, and spread so that
    /// the routers do not all send at once.
    phase: f64,
    last_report: Time,
    next_report: Time,
    /// The encoded plan that is in force, and when it expires.
    pub plan: Option<(Vec<u8>, Time)>,
    pub monitor: Monitor,
    white_list: usize,
    plans: u64,
    counted: u64,
}

impl Coordination {
    pub fn join(router: RouterName, login: Login, period: Duration) -> Self {
        Self {
            uplink: Uplink::open(login.clone(), router.as_str(), period),
            router,
            login,
            request_counter: RequestCounter::default(),
            period,
            phase: rand::random_range(0.4..0.7),
            last_report: Time(0),
            next_report: Time(0),
            plan: None,
            monitor: Monitor::default(),
            white_list: 0,
            plans: 0,
            counted: 0,
        }
    }

    pub fn identity(&self) -> (&RouterName, &Login) {
        (&self.router, &self.login)
    }

    pub fn counts(&self) -> NetworkCounts {
        NetworkCounts { white_list: self.white_list, plans: self.plans, counted: self.counted, ..self.monitor.counts }
    }

    /// `flags` are those of the request's event. One that came from another router has been counted there.
    pub fn on_request(&mut self, request: Request<'_>, flags: u32, cache: &KernelCache) {
        if flags & Event::FROM_ROUTER == 0 {
            let aliased =
                request.slot.filter(|_| flags & Event::CAN_BE_PREFIX != 0).map(|slot| cache.store.storage.name(slot));
            self.counted += 1;
            self.request_counter.count(&Request { components: aliased.unwrap_or(request.components), ..request });
        }
    }

    /// True if the plan is now in force.
    pub fn on_plan(&mut self, bytes: Vec<u8>, now: Time) -> bool {
        let plan = match Plan::decode(&bytes) {
            Ok(plan) => plan,
            Err(error) => {
                warn!("refused the controller's plan: {error}");
                return false;
            }
        };
        if self.plan.is_none() {
            info!("following the controller's white-list");
        }
        let report_at = now.after(plan.period().mul_f64(self.phase));
        // Plans that come thick and fast must not put the report off for ever.
        self.next_report = report_at.min(self.last_report.after(plan.period() * 3 / 2));
        self.period = plan.period();
        self.white_list = plan.entries.len();
        self.plans += 1;
        let expires = now.after(plan.lease());
        self.plan = Some((bytes, expires));
        true
    }

    pub fn report_if_due(&mut self, cache: &KernelCache, now: Time) {
        if now >= self.next_report {
            self.last_report = now;
            self.next_report = now.after(self.period);
            let holds = self.monitor.holds(cache, now).collect();
            self.uplink.send(self.request_counter.report(holds, cache.has_shield()));
        }
    }

    /// True if there was one.
    pub fn drop_expired_plan(&mut self, now: Time) -> bool {
        let has_expired = self.plan.take_if(|plan| now >= plan.1).is_some();
        if has_expired {
            warn!("the controller's white-list has expired; this router now decides alone");
        }
        has_expired
    }
}

/// Waits for the controller's next plan, or for ever if there is no controller.
pub async fn next_plan(coordination: &mut Option<Coordination>) -> Vec<u8> {
    if let Some(coordination) = coordination
        && let Some(plan) = coordination.uplink.plans.recv().await
    {
        return plan;
    }
    std::future::pending().await
}

/// Brings the store and the kernel's hints in line with the plan that is in force, or with none.
pub fn follow_plan(
    coordination: Option<&mut Coordination>,
    cache: &mut KernelCache,
    hints: &mut HintTables,
    client: &mut ForwarderClient,
    now: Time,
) -> Result<()> {
    let in_force = coordination.and_then(|coordination| {
        if cache.policy.observe_only {
            coordination.monitor.resign();
            return None;
        }
        let (bytes, expires) = coordination.plan.as_ref()?;
        // With no monitor left, the router's own admission is the better defence.
        let plan = Plan::decode(bytes).ok().filter(|plan| !plan.entries.is_empty())?;
        Some((plan, *expires, coordination.router.as_str(), &mut coordination.monitor))
    });
    let Some((plan, expires, router, monitor)) = in_force else {
        cache.set_orders(None);
        return hints.set_holders(std::iter::empty());
    };
    let secret = cache.secret;
    let mut orders = plan.orders(router, &secret);
    // What a suspended monitor holds is better stored here than nowhere.
    for entry in plan.held_elsewhere(router).filter(|entry| hints.is_suspended(entry.monitor.into(), now)) {
        orders.elsewhere.remove(&name::hash(&secret, entry.name));
    }
    cache.set_orders(Some(orders));
    monitor.assign(plan.assigned_to(router).map(|entry| entry.name), plan.lease(), cache);
    client.serve(plan.monitors.contains(&router).then(|| monitor_prefix(router)));
    for (index, monitor) in plan.monitors.iter().enumerate() {
        let hint = element(tlv::FORWARDING_HINT, &element(tlv::NAME, monitor_prefix(monitor).as_bytes()));
        // By the end of a pause that long, the controller has noticed a dead monitor too.
        hints.set_monitor(index, &hint, expires, plan.lease());
    }
    let holders = plan.held_elsewhere(router).map(|entry| {
        let holder = HeldBy { monitor: entry.monitor, is_fresh: (entry.held == Held::Fresh).into() };
        (name::hash(&secret, entry.name), holder)
    });
    hints.set_holders(holders.filter(|(name, _)| !cache.pins.contains(name)))
}
