//! Real SQLite as a Dormouse engine.
