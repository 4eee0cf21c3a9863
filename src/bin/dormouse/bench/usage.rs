//! What a process takes of the machine, from Linux's `/proc`.

use std::time::Instant;

use super::Result;

/// The unit of `/proc/stat`, on every Linux.
const TICKS_PER_SECOND: f64 = 100.0;

pub fn cpus() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn read(file: &str) -> Result<String> {
    Ok(std::fs::read_to_string(file).map_err(|cause| format!("this needs Linux's {file}: {cause}"))?)
}

fn field(file: &str, name: &str) -> Result<f64> {
    let text = read(file)?;
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
    Ok(value.ok_or(format!("{file} has no {name}"))?.parse()?)
}

pub fn resident_bytes(pid: u32) -> Result<f64> {
    Ok(field(&format!("/proc/{pid}/status"), "VmRSS:")? * 1024.0)
}

pub fn proportional_bytes(pid: u32) -> Result<f64> {
    Ok(field(&format!("/proc/{pid}/smaps_rollup"), "Pss:")? * 1024.0)
}

pub fn children(parent: u32) -> Result<Vec<u32>> {
    let all = std::fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let is_child =
        |pid: &u32| field(&format!("/proc/{pid}/status"), "PPid:").is_ok_and(|id| id == f64::from(parent));
    Ok(all.filter(is_child).collect())
}

pub fn peak_resident_bytes(pid: u32) -> Result<f64> {
    Ok(field(&format!("/proc/{pid}/status"), "VmHWM:")? * 1024.0)
}

pub fn threads() -> Result<f64> {
    field("/proc/self/status", "Threads:")
}

/// What is allocated and not freed, by Rust and by SQLite. Resident memory is too coarse to show a small leak.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "only the C library knows")]
pub fn heap_bytes() -> Option<f64> {
    // SAFETY: it takes no argument, and locks each arena while it counts.
    let heap = unsafe { libc::mallinfo() };
    // `mallinfo2` needs glibc 2.33. These fields wrap at 4 GiB, far above a heap whose databases sleep.
    Some(f64::from(heap.uordblks.cast_unsigned()) + f64::from(heap.hblkhd.cast_unsigned()))
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn heap_bytes() -> Option<f64> {
    None
}

/// Times the work of the whole machine, so that of worker processes too.
pub struct CpuMeter {
    began: Instant,
    busy_seconds: f64,
}

impl CpuMeter {
    pub fn start() -> Result<Self> {
        let text = read("/proc/stat")?;
        let ticks = text
            .split_whitespace()
            .skip(1)
            .take(7)
            .map(str::parse)
            .collect::<std::result::Result<Vec<f64>, _>>()?;
        let [user, nice, system, _idle, _io_wait, irq, soft_irq] = ticks[..] else {
            return Err("/proc/stat is too short".into());
        };
        Ok(Self {
            began: Instant::now(),
            busy_seconds: (user + nice + system + irq + soft_irq) / TICKS_PER_SECOND,
        })
    }

    /// How busy the CPUs have been since the start, from 0 to 100.
    pub fn percent(&self) -> Result<f64> {
        let busy = Self::start()?.busy_seconds - self.busy_seconds;
        Ok((100.0 * busy / self.began.elapsed().as_secs_f64() / cpus() as f64).min(100.0))
    }
}
