//! The proxy, `test`, `replay` and `explain` decide alike.

mod cases;
mod generate;
mod seeded;
