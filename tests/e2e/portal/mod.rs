//! The customer portal, over plain HTTP and in a real browser.

mod access;
mod browser;
mod embedding;
mod pages;
mod scene;
