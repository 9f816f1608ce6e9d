//! The CPU that each server of a Citus cluster spends on a webhook. The servers share one machine, so
//! the rate says little, but the CPU says how large a cluster must be.

use std::time::Duration;

use anyhow::{Result, ensure};
use hookwright_harness::{Citus, Home};
use tokio::process::Command;

use super::{Bench, Cpu};
use crate::{
    load::Load,
    report::Unit,
    server::{Place, Server},
};

const WORKERS: [usize; 3] = [1, 2, 4];
/// Enough callers that several wait for each stream's next commit, as on a busy cluster.
const MANY_PUBLISHERS: usize = 1024;
/// Sessions fill their caches with their first statements on each shard.
const WARM_UP_EVENTS: usize = 2000;
const IDLE_TIME: Duration = Duration::from_secs(5);

impl Bench<'_> {
    pub(super) async fn citus(&mut self) -> Result<()> {
        let everyday = self.everyday();
        let batch = Load { idempotent: true, ..self.batch().load };
        for workers in WORKERS {
            let citus = Citus::start(workers, &[], Home::Folder(&self.options.directory)).await;
            let url = citus.database().url().to_owned();
            let mut distribute = Command::new(self.binary);
            let output = distribute.args(["distribute", "--database", &url]).output().await?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            let place = Place::new(self.options, Some(url))?;
            let server = Server::start(self.options, everyday.launch, place).await?;
            let site = Self::site_on(server, everyday).await?;
            site.deliver(Load { events: WARM_UP_EVENTS, ..everyday.load }).await?;
            let mut events = WARM_UP_EVENTS;

            site.check_attempts(events).await?;
            let cpu =
                || Cpu::of(&site.server, [&citus.coordinator].into_iter().chain(&citus.workers));
            let before = cpu()?;
            tokio::time::sleep(IDLE_TIME).await;
            let used = cpu()?.since(&before).postgres;
            for (who, times) in [("coordinator", &used[..1]), ("all workers", &used[1..])] {
                let share = 100.0 * times.iter().sum::<Duration>().div_duration_f64(IDLE_TIME);
                let name = format!("Citus on {workers}, idle: share of a core, {who}");
                self.record(&name, share, Unit::Percent);
            }

            for (name, load) in [
                ("everyday", Load { events: everyday.load.events / 4, ..everyday.load }),
                ("1,024 publishers", Load { publishers: MANY_PUBLISHERS, ..everyday.load }),
                ("100 events per call", batch),
            ] {
                let name = format!("Citus on {workers}, {name}");
                for _ in 0..self.options.runs {
                    let before = cpu()?;
                    let rate = site.deliver(load).await?.per_second();
                    events += load.events;
                    site.check_attempts(events).await?;
                    self.record_citus(&name, &cpu()?.since(&before), load.events);
                    self.note(&format!("{name}: webhooks"), rate, Unit::PerSecond);
                }
            }
            site.stop().await?;
        }
        Ok(())
    }

    fn record_citus(&mut self, name: &str, used: &Cpu, webhooks: usize) {
        let [coordinator, workers @ ..] = &used.postgres[..] else { return };
        for (who, time) in [
            ("server", used.server),
            ("coordinator", *coordinator),
            ("all workers", workers.iter().sum()),
            ("the busiest worker", workers.iter().copied().max().unwrap_or_default()),
        ] {
            let micros = time.as_secs_f64() * 1e6 / webhooks as f64;
            self.record(&format!("{name}: CPU per webhook, {who}"), micros, Unit::Micros);
        }
    }
}
