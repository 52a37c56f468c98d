//! What the four collections have in common: each is packed or large, and is lent out as a [`crate::DataType`].

use crate::{
    PackLimits,
    packed::{Packed, PackedRef},
};

pub enum Form<L> {
    Packed(Packed),
    Large(Box<L>),
}

pub enum FormRef<'a, L> {
    Packed(PackedRef<'a>),
    Large(&'a L),
}

impl<L> Form<L> {
    /// Whether it is packed, and cannot stay so with `count` elements.
    #[inline]
    pub fn must_enlarge(&mut self, count: usize, limits: PackLimits) -> bool {
        let Self::Packed(packed) = self else { return false };
        !packed.admit(count, 0, limits)
    }
}

impl<L> Default for Form<L> {
    fn default() -> Self {
        Self::Packed(Packed::default())
    }
}

impl<L> Clone for FormRef<'_, L> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<L> Copy for FormRef<'_, L> {}

/// Defines a collection and its read-only form. `$name` is also its variant of `Kind` and of `Large`.
macro_rules! collection {
    ($(#[$doc:meta])* $name:ident, $view:ident, $large:ty) => {
        $(#[$doc])*
        #[derive(Default)]
        pub struct $name(pub(crate) Form<$large>);

        /// The read-only form. The default is empty, which is how commands read a missing key.
        #[derive(Clone, Copy)]
        pub struct $view<'a>(FormRef<'a, $large>);

        impl Default for $view<'_> {
            fn default() -> Self {
                Self(FormRef::Packed($crate::packed::PackedRef::new(&[])))
            }
        }

        impl $view<'_> {
            #[inline]
            pub fn len(self) -> usize {
                match self.0 {
                    FormRef::Packed(packed) => packed.count,
                    FormRef::Large(large) => large.len(),
                }
            }

            #[inline]
            pub fn is_empty(self) -> bool {
                self.len() == 0
            }
        }

        impl $name {
            #[inline]
            pub fn read(&self) -> $view<'_> {
                $view(match &self.0 {
                    Form::Packed(packed) => FormRef::Packed(packed.view()),
                    Form::Large(large) => FormRef::Large(large),
                })
            }
        }

        impl $crate::DataType for $name {
            const KIND: $crate::Kind = $crate::Kind::$name;

            type Ref<'a> = $view<'a>;

            #[inline]
            fn view(value: $crate::ValueRef<'_>) -> $view<'_> {
                $view(match value {
                    $crate::ValueRef::Flat(_, bytes) => FormRef::Packed($crate::packed::PackedRef::new(bytes)),
                    $crate::ValueRef::Large($crate::Large::$name(large)) => FormRef::Large(large),
                    $crate::ValueRef::Large(_) => unreachable!("the caller checks the kind"),
                })
            }

            #[inline]
            fn from_value(value: $crate::Value) -> Self {
                Self(match value {
                    $crate::Value::Flat(_, bytes) => Form::Packed($crate::packed::Packed(bytes)),
                    $crate::Value::Large($crate::Large::$name(large)) => Form::Large(large),
                    _ => unreachable!("the caller checks the kind"),
                })
            }

            #[inline]
            fn into_value(self) -> $crate::Value {
                match self.0 {
                    Form::Packed(packed) => $crate::Value::Flat(Self::KIND, packed.0),
                    Form::Large(large) => $crate::Value::Large($crate::Large::$name(large)),
                }
            }

            #[inline]
            fn is_void(&self) -> bool {
                self.read().is_empty()
            }
        }
    };
}

pub(crate) use collection;
