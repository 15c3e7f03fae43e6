//! Holds the log back while the demo tells its story, so that each record can stand beneath its step.

use std::{
    io::{self, Write},
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::time::{Instant, sleep};

use crate::sync::lock;

/// A request's record is written just after its answer, unless the log's level leaves it out.
const PATIENCE: Duration = Duration::from_secs(2);

/// While it holds nothing, it is standard error.
#[derive(Clone, Default)]
pub struct HeldLog(Arc<Mutex<Option<String>>>);

impl HeldLog {
    pub fn hold(&self) {
        lock(&self.0).get_or_insert_default();
    }

    /// Takes out the records of one request, waiting a little for the first.
    pub async fn take(&self, request_id: &str) -> Vec<String> {
        let deadline = Instant::now() + PATIENCE;
        while lock(&self.0).as_ref().is_some_and(|held| !held.contains(request_id))
            && Instant::now() < deadline
        {
            sleep(Duration::from_millis(5)).await;
        }
        let mut held = lock(&self.0);
        let Some(held) = held.as_mut() else { return Vec::new() };
        let (taken, others): (Vec<_>, Vec<_>) =
            held.split_inclusive('\n').map(String::from).partition(|record| record.contains(request_id));
        *held = others.concat();
        taken
    }

    /// Writes what is left, and holds nothing from now on.
    pub fn release(&self) {
        let _ = io::stderr().write_all(lock(&self.0).take().unwrap_or_default().as_bytes());
    }
}

impl Write for HeldLog {
    fn write(&mut self, records: &[u8]) -> io::Result<usize> {
        match &mut *lock(&self.0) {
            Some(held) => held.push_str(&String::from_utf8_lossy(records)),
            None => io::stderr().write_all(records)?,
        }
        Ok(records.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
