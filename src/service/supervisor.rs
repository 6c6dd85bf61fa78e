//! Watches the service's threads, and feeds systemd's watchdog only while every one of them is alive and moving.

use super::hub::{Hub, TICK};
use super::machine;
use super::pulse::Pulse;
use sd_notify::NotifyState;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use voxroam_core::error::{Context, Error, ErrorKind, Result};
use voxroam_core::memory::resident_bytes;

const STATUS_PERIOD: Duration = Duration::from_secs(1);
/// A summary in the journal this often shows afterwards how a flight went, without flooding it.
const LOG_PERIOD: Duration = Duration::from_secs(60);
/// After this long, threads that have not stopped are left behind. The map's log is on the disk regardless.
const STOP_PATIENCE: Duration = Duration::from_millis(1800);

struct Worker {
    name: &'static str,
    pulse: Arc<Pulse>,
    thread: JoinHandle<Result<()>>,
}

pub(super) struct Supervisor {
    pub hub: Arc<Hub>,
    workers: Vec<Worker>,
}

/// Outside systemd there is nobody to tell, and a lost message is made up for by the next.
fn notify(state: NotifyState) {
    let _ = sd_notify::notify(&[state]);
}

impl Supervisor {
    pub fn new(hub: Arc<Hub>) -> Self {
        Self { hub, workers: Vec::new() }
    }

    /// Starts a thread. When any of them returns, the service stops.
    pub fn spawn(
        &mut self,
        name: &'static str,
        work: impl FnOnce(&Arc<Hub>, &Pulse) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (hub, pulse) = (self.hub.clone(), Arc::new(Pulse::default()));
        pulse.beat();
        let own = pulse.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || work(&hub, &own));
        self.workers.push(Worker {
            name,
            pulse,
            thread: thread.context_as(ErrorKind::OutOfMemory, || format!("starting the {name} thread"))?,
        });
        Ok(())
    }

    fn hung(&self) -> Option<&'static str> {
        self.workers.iter().find(|worker| worker.pulse.is_overdue()).map(|worker| worker.name)
    }

    /// Returns after a signal, or when a thread has ended.
    pub fn watch(self) -> Result<()> {
        notify(NotifyState::Ready);
        let period = sd_notify::watchdog_enabled().map_or(STATUS_PERIOD, |limit| STATUS_PERIOD.min(limit / 4));
        let (mut earlier, mut measured, mut logged) = (self.hub.status().clone(), Instant::now(), Instant::now());
        let mut hung = None;
        while self.hub.running() && !self.workers.iter().any(|worker| worker.thread.is_finished()) {
            thread::sleep(TICK.min(period));
            if measured.elapsed() < period {
                continue;
            }
            let (memory, temperature) = (resident_bytes(), machine::temperature(Path::new("/sys")));
            let mut status = self.hub.status();
            (status.memory, status.temperature) = (memory, temperature);
            status.measure_rates(&earlier, measured.elapsed().as_secs_f64());
            earlier = status.clone();
            measured = Instant::now();
            drop(status);
            let was_hung = std::mem::replace(&mut hung, self.hung());
            match hung {
                None => notify(NotifyState::Watchdog),
                Some(name) if hung != was_hung => log::error!("the {name} thread has hung, so the watchdog is not fed"),
                Some(_) => {}
            }
            notify(NotifyState::Status(
                &hung.map_or_else(|| earlier.line(), |name| format!("the {name} thread has hung")),
            ));
            if logged.elapsed() > LOG_PERIOD && earlier.frame_rate > 0.0 {
                log::info!("{}", earlier.line());
                logged = Instant::now();
            }
        }
        self.stop()
    }

    fn stop(self) -> Result<()> {
        notify(NotifyState::Stopping);
        self.hub.stop.store(true, Relaxed);
        let start = Instant::now();
        while start.elapsed() < STOP_PATIENCE && !self.workers.iter().all(|worker| worker.thread.is_finished()) {
            thread::sleep(TICK / 10);
        }
        let mut outcome = Ok(());
        for Worker { name, thread, .. } in self.workers {
            if thread.is_finished() {
                let crashed =
                    |_| Err(Error::of(ErrorKind::Internal, format!("the {name} thread crashed. Please report this")));
                outcome = outcome.and(thread.join().unwrap_or_else(crashed));
            } else {
                log::warn!("the {name} thread was still busy at the stop");
            }
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_misses_its_pulse_is_named_and_one_that_fails_stops_the_rest() {
        let mut supervisor = Supervisor::new(Arc::default());
        let (stuck, is_stuck) = std::sync::mpsc::channel();
        let hang = move |hub: &Arc<Hub>, pulse: &Pulse| {
            pulse.allow(-1.0);
            stuck.send(()).unwrap();
            hub.rest(Duration::from_secs(600));
            Ok(())
        };
        assert_eq!(supervisor.hung(), None);
        supervisor.spawn("tracker", hang).unwrap();
        is_stuck.recv().unwrap();
        assert_eq!(supervisor.hung(), Some("tracker"));
        supervisor.spawn("other", |_, _| Err(Error::new("broken"))).unwrap();
        assert_eq!(supervisor.watch(), Err(Error::new("broken")));
    }
}
