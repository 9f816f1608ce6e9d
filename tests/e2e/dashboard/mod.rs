//! The dashboard, over plain HTTP and in a real browser.

mod access;
mod actions;
mod browser;
mod chains;
pub mod chromium;
mod connections;
mod customers;
mod forms;
mod guards;
mod pages;
mod requests;
pub mod scene;
mod text;
pub mod visitor;
