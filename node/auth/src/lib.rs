//! Strongroom's auth methods. A new method is one module and one line in [`methods`].

mod approle;
mod names;
mod old_fields;
mod userpass;

use strongroom_core::backend::AuthMethod;

pub fn methods() -> Vec<Box<dyn AuthMethod>> {
    vec![Box::new(approle::AppRole::new()), Box::new(userpass::Userpass::new())]
}
