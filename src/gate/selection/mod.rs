pub mod checks;
pub mod hasher;
