//! The one writer of a Dormouse branch: its lease, its log and its engine.
