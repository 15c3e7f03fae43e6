//! The wrapped command: signals go on to it, and its status comes back.

#[cfg(not(unix))]
pub use self::other::Child;
#[cfg(unix)]
pub use self::unix::Child;

#[cfg(unix)]
mod unix {
    use std::{io, os::unix::process::ExitStatusExt, process};

    use rustix::process::{Pid, Signal, kill_process};
    use signal_hook::{
        consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2},
        iterator::{SignalsInfo, exfiltrator::WithOrigin},
    };

    const PASSED_ON: [i32; 6] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];

    pub struct Child {
        process: process::Child,
        signals: SignalsInfo<WithOrigin>,
    }

    impl Child {
        pub fn start(command: &mut process::Command) -> io::Result<Self> {
            // Catching a signal that `nohup` made us ignore would stop the command from ignoring it.
            let ignored = ignored_signals().unwrap_or(0);
            let caught = PASSED_ON.into_iter().filter(|signal| ignored & (1 << (signal - 1)) == 0);
            let signals = SignalsInfo::new(caught.chain([SIGCHLD]))?;
            Ok(Self { process: command.spawn()?, signals })
        }

        /// Blocks until the command ends, and gives its status as a shell would.
        ///
        /// One thread both signals and reaps, so no signal can reach a later owner of the process id.
        pub fn wait(mut self) -> io::Result<u8> {
            loop {
                if let Some(status) = self.process.try_wait()? {
                    let code = status.code().or(status.signal().map(|signal| 128 + signal));
                    return Ok(code.and_then(|code| code.try_into().ok()).unwrap_or(1));
                }
                for origin in self.signals.wait() {
                    // The terminal sends Ctrl-C to the command too, and to many a second one means "quit now".
                    let is_typed = matches!(origin.signal, SIGINT | SIGQUIT) && origin.process.is_none();
                    if let Some(signal) = Signal::from_named_raw(origin.signal)
                        && origin.signal != SIGCHLD
                        && !is_typed
                    {
                        // It fails only if the command has become another user's, as under sudo.
                        let _ = kill_process(Pid::from_child(&self.process), signal);
                    }
                }
            }
        }
    }

    /// A bit for each signal, where the system tells without `unsafe`.
    fn ignored_signals() -> Option<u64> {
        let status = std::fs::read_to_string("/proc/self/status").ok()?;
        u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?.trim(), 16).ok()
    }
}

#[cfg(not(unix))]
mod other {
    use std::{io, process};

    pub struct Child(process::Child);

    impl Child {
        /// The console sends Ctrl-C to the command too, so the gateway only has to outlive it.
        pub fn start(command: &mut process::Command) -> io::Result<Self> {
            tokio::spawn(tokio::signal::ctrl_c());
            command.spawn().map(Self)
        }

        pub fn wait(mut self) -> io::Result<u8> {
            Ok(self.0.wait()?.code().and_then(|code| code.try_into().ok()).unwrap_or(1))
        }
    }
}
