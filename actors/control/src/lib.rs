//! The actors that wake, supervise and stop Dormouse's databases.
