//! rlog.
