//! A router's connection: reports out, plans in.

use std::time::Duration;

use futures_util::StreamExt;
use ndn_xdp_core::controller::message::MAX_PLAN;
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
};

use super::{Health, Login, PLANS, REPORTS, log_health, parts, parts::Joiner};

/// The connection closes when this is dropped.
pub struct Uplink {
    /// Only the latest waits for a connection.
    report: watch::Sender<Vec<u8>>,
    pub plans: mpsc::Receiver<Vec<u8>>,
    pub health: watch::Receiver<Health>,
    _tasks: JoinSet<()>,
}

impl Uplink {
    /// Needs a tokio runtime.
    pub fn open(login: Login, router: &str, period: Duration) -> Self {
        let (report, mut reports) = watch::channel(Vec::new());
        let (plan_sender, plans) = mpsc::channel(1);
        let (health_sender, health) = watch::channel(Err("not yet connected".into()));
        let subject = format!("{REPORTS}{router}");
        let mut tasks = JoinSet::new();
        tasks.spawn(log_health(health.clone()));
        tasks.spawn(async move {
            let client = login.connect(period, &health_sender).await;
            let Ok(mut parts) = client.subscribe(PLANS).await else { return };
            let send = async {
                let mut health = health_sender.subscribe();
                while reports.changed().await.is_ok() && health.wait_for(Result::is_ok).await.is_ok() {
                    let report = reports.borrow_and_update().clone();
                    // Another follows in a period.
                    _ = parts::publish(&client, &subject, &report).await;
                }
            };
            let receive = async {
                let mut joiner = Joiner::default();
                while let Some(part) = parts.next().await {
                    if let Ok(Some(plan)) = joiner.push(&part.payload, MAX_PLAN) {
                        // The agent has left if this fails, and ends the task.
                        _ = plan_sender.send(plan).await;
                    }
                }
            };
            tokio::join!(send, receive);
        });
        Self { report, plans, health, _tasks: tasks }
    }

    pub fn send(&self, report: Vec<u8>) {
        self.report.send_replace(report);
    }
}
