//! Which proxies DNS leaves out of its answers: those that cannot serve ([`health`]), and those
//! with too much to do ([`overload`]).

mod health;
mod overload;
