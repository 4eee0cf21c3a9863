//! What the targets share. Their bodies are the `fuzzing` modules of the store and the gateway.

/// Runs `entry_point`, and panics if it ever holds more memory than `limit` allows for its input.
pub fn bounded<T>(entry_point: fn(&[u8]) -> T, limit: fn(usize) -> u64, input: &[u8]) {
    let held = allocation_counter::measure(|| drop(entry_point(input))).bytes_max;
    assert!(held <= limit(input.len()), "an input of {} bytes took {held}", input.len());
}
