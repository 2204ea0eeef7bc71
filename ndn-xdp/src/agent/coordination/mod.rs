//! This router's part in a coordinated network: it reports its consumers' requests, and follows the plan.

mod monitor;
pub mod report;

use std::time::Duration;

use ndn_xdp_common::{decide::reroute::Holder, layout::Time, wire::tlv};
use tracing::{info, warn};

use self::{monitor::Duties, report::Counters};
use super::Engine;
use crate::{
    controller::{
        message::{Held, Plan},
        tally::Tally,
    },
    defence::Request,
    kernel::{self, Result},
    name::{self, element},
    nats::{Login, uplink::Uplink},
    policy::{RouterName, monitor_prefix},
};

pub struct Coordination {
    router: RouterName,
    login: Login,
    uplink: Uplink,
    tally: Tally,
    period: Duration,
    /// How far into a period it reports: late enough for a monitor to have fetched, and spread so that
    /// the routers do not all send at once.
    phase: f64,
    last_report: Time,
    next_report: Time,
    /// The encoded plan that stands, and when it lapses.
    plan: Option<(Vec<u8>, Time)>,
    duties: Duties,
    counters: Counters,
}

impl Coordination {
    pub fn count(&mut self, request: &Request<'_>) {
        self.counters.counted += 1;
        self.tally.count(request);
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

impl Engine {
    /// Joins or leaves a network, as the policy now says. The caller then publishes the policy.
    pub(super) fn set_coordination(&mut self, wanted: Option<(RouterName, Login)>) -> Result<()> {
        if self.coordination.as_ref().map(|it| (&it.router, &it.login)) != wanted.as_ref().map(|it| (&it.0, &it.1)) {
            let period = self.cache.policy.admission.period.0;
            self.errands.serve(None);
            self.coordination = wanted.map(|(router, login)| Coordination {
                uplink: Uplink::open(login.clone(), router.as_str(), period),
                router,
                login,
                tally: Tally::default(),
                period,
                phase: rand::random_range(0.4..0.7),
                last_report: Time(0),
                next_report: Time(0),
                plan: None,
                duties: Duties::default(),
                counters: Counters::default(),
            });
        }
        self.follow_plan()
    }

    pub(super) fn on_plan(&mut self, bytes: Vec<u8>) -> Result<()> {
        let (Some(coordination), now) = (&mut self.coordination, kernel::now()) else { return Ok(()) };
        let plan = match Plan::decode(&bytes) {
            Ok(plan) => plan,
            Err(error) => {
                warn!("refused the controller's plan: {error}");
                return Ok(());
            }
        };
        if coordination.plan.is_none() {
            info!("following the controller's white-list");
        }
        let report_at = now.after(plan.period().mul_f64(coordination.phase));
        // Plans that come thick and fast must not put the report off for ever.
        coordination.next_report = report_at.min(coordination.last_report.after(plan.period() * 3 / 2));
        (coordination.period, coordination.counters.white_list) = (plan.period(), plan.entries.len());
        coordination.counters.plans += 1;
        let lapses = now.after(plan.lease());
        coordination.plan = Some((bytes, lapses));
        self.follow_plan()?;
        self.publish_policy()
    }

    /// Brings the store and the kernel's routes in line with the plan that stands, or with none.
    fn follow_plan(&mut self) -> Result<()> {
        let (secret, now, is_observing) = (self.cache.secret, kernel::now(), self.cache.policy.observe_only);
        let standing = self.coordination.as_mut().and_then(|coordination| {
            if is_observing {
                coordination.duties = Duties::default();
                return None;
            }
            let (bytes, lapses) = coordination.plan.as_ref()?;
            // With no monitor left, the router's own admission is the better defence.
            let plan = Plan::decode(bytes).ok().filter(|plan| !plan.entries.is_empty())?;
            Some((plan, *lapses, coordination.router.as_str(), &mut coordination.duties))
        });
        let Some((plan, lapses, router, duties)) = standing else {
            self.cache.set_orders(None);
            return self.tables.routes.set_holders(std::iter::empty());
        };
        let mut orders = plan.orders(router, &secret);
        // What a suspended monitor holds is better stored here than nowhere.
        for entry in
            plan.held_elsewhere(router).filter(|entry| self.tables.routes.is_suspended(entry.monitor.into(), now))
        {
            orders.elsewhere.remove(&name::hash(&secret, entry.name));
        }
        self.cache.set_orders(Some(orders));
        duties.assign(plan.assigned_to(router).map(|entry| entry.name), plan.lease(), &self.cache);
        self.errands.serve(plan.monitors.contains(&router).then(|| monitor_prefix(router)));
        for (index, monitor) in plan.monitors.iter().enumerate() {
            let hint = element(tlv::FORWARDING_HINT, &element(tlv::NAME, monitor_prefix(monitor).as_bytes()));
            // By the end of a pause that long, the controller has noticed a dead monitor too.
            self.tables.routes.set_monitor(index, &hint, lapses, plan.lease());
        }
        let holders = plan.held_elsewhere(router).map(|entry| {
            (
                name::hash(&secret, entry.name),
                Holder { monitor: entry.monitor, is_fresh: (entry.held == Held::Fresh).into() },
            )
        });
        self.tables.routes.set_holders(holders.filter(|(name, _)| !self.cache.pins.contains(name)))
    }

    pub(super) fn tick_coordination(&mut self, now: Time) -> Result<()> {
        self.fetch_missing(now);
        let Some(coordination) = &mut self.coordination else { return Ok(()) };
        if now >= coordination.next_report {
            (coordination.last_report, coordination.next_report) = (now, now.after(coordination.period));
            let holds = coordination.duties.holds(&self.cache, now).collect();
            coordination.uplink.send(coordination.tally.report(holds, self.cache.has_shield()));
        }
        if coordination.plan.take_if(|plan| now >= plan.1).is_some() {
            warn!("the controller's white-list has expired; this router now decides alone");
            self.follow_plan()?;
            self.publish_policy()?;
        }
        Ok(())
    }
}
