//! What goes out, when, and what is made of the answer.

mod answers;
mod expressions;
mod lanes;
mod network;
mod ordering;
mod requests;
mod retries;
