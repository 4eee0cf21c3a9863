//! Fixtures for Dormouse's tests and benchmarks.
