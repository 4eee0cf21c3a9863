//! Dormouse's branch records, commit logs and layers, on any object store.
