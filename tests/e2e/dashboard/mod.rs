//! The dashboard, over plain HTTP and in a real browser.

mod access;
mod actions;
mod browser;
mod chains;
pub mod chromium;
mod guards;
mod pages;
mod scene;
mod text;
mod visitor;
