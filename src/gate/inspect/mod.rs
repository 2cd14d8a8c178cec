pub mod allowance;
pub mod explain;
pub mod lookup;
pub mod status;
