//! The policy as it is written. [`PolicySpec`] and the `Spec` types under it mirror the YAML and
//! generate the JSON Schema. Each has a `compile` that validates it and builds its compiled form.

mod cost;
mod limit;
mod overage;
mod plan;
mod policy;
mod store;
mod zone;

pub use plan::OverrideSpec;
pub use policy::PolicySpec;
pub use zone::Zone;
