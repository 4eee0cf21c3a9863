//! Names, errors and messages that Dormouse's controller, gateway and writers share.
