//! The policies in `policies/`, embedded so that an installed binary can write them.

pub struct Model {
    pub name: &'static str,
    pub policy: &'static str,
    pub keys: Option<&'static str>,
    pub scenarios: &'static str,
}

macro_rules! embedded {
    ($folder:literal, $name:literal) => {
        include_str!(concat!("../../../policies/", $folder, $name, ".yaml"))
    };
}

macro_rules! model {
    ($name:literal) => {
        model!($name, keys: Some(embedded!("keys/", $name)))
    };
    ($name:literal, keys: $keys:expr) => {
        Model {
            name: $name,
            policy: embedded!("", $name),
            keys: $keys,
            scenarios: embedded!("scenarios/", $name),
        }
    };
}

pub const MODELS: [Model; 11] = [
    model!("checklynx"),
    model!("fetchin"),
    model!("fraud-velocity", keys: None),
    model!("jopay"),
    model!("llm"),
    model!("matchstra"),
    model!("pipl"),
    model!("pipl-client"),
    model!("scan-to-pay"),
    model!("union-bank"),
    model!("vonpay"),
];
