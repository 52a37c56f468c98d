//! The connections of one side, and which of them need a turn, a write or closing.

use std::collections::VecDeque;

struct Place<T> {
    item: Option<Box<T>>,
    is_due: bool,
    has_output: bool,
    bytes: usize,
}

pub struct Wires<T> {
    places: Vec<Place<T>>,
    vacant: Vec<usize>,
    due: VecDeque<usize>,
    to_write: Vec<usize>,
    closed: Vec<usize>,
    bytes: usize,
}

impl<T> Default for Wires<T> {
    fn default() -> Self {
        let (places, due) = Default::default();
        Self { places, vacant: Vec::new(), due, to_write: Vec::new(), closed: Vec::new(), bytes: 0 }
    }
}

impl<T> Wires<T> {
    pub fn open(&mut self, make: impl FnOnce(usize) -> T) -> usize {
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.places.push(Place { item: None, is_due: false, has_output: false, bytes: 0 });
            self.places.len() - 1
        });
        self.places[index].item = Some(make(index).into());
        index
    }

    pub fn len(&self) -> usize {
        self.places.len() - self.vacant.len() - self.closed.len()
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&T> {
        self.places[index].item.as_deref()
    }

    #[inline]
    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        self.places[index].item.as_deref_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.places.iter().filter_map(|place| place.item.as_deref())
    }

    /// Gives a turn to those for which `visit` says so.
    pub fn wake_if(&mut self, mut visit: impl FnMut(&mut T) -> bool) {
        for index in 0..self.places.len() {
            if self.get_mut(index).is_some_and(&mut visit) {
                self.wake(index);
            }
        }
    }

    #[inline]
    pub fn wake(&mut self, index: usize) {
        if !std::mem::replace(&mut self.places[index].is_due, true) {
            self.due.push_back(index);
        }
    }

    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// Lends out the next one that needs a turn. Follow with [`Wires::restore`] or [`Wires::close`].
    #[inline]
    pub fn next_due(&mut self) -> Option<(usize, Box<T>)> {
        loop {
            let index = self.due.pop_front()?;
            self.places[index].is_due = false;
            if let Some(item) = self.places[index].item.take() {
                return Some((index, item));
            }
        }
    }

    #[inline]
    pub fn restore(&mut self, index: usize, item: Box<T>, bytes: usize) {
        self.places[index].item = Some(item);
        self.account(index, bytes);
    }

    pub fn close(&mut self, index: usize) {
        self.account(index, 0);
        self.closed.push(index);
    }

    /// Notes how much memory one holds.
    #[inline]
    pub fn account(&mut self, index: usize, bytes: usize) {
        self.bytes = self.bytes + bytes - std::mem::replace(&mut self.places[index].bytes, bytes);
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Its bytes and its index. One that is having its turn is left out.
    pub fn largest(&self) -> Option<(usize, usize)> {
        let present = self.places.iter().enumerate().filter(|(_, place)| place.item.is_some());
        present.map(|(index, place)| (place.bytes, index)).max()
    }

    #[inline]
    pub fn note_output(&mut self, index: usize) {
        if !std::mem::replace(&mut self.places[index].has_output, true) {
            self.to_write.push(index);
        }
    }

    #[inline]
    pub fn poll_output(&mut self) -> Option<usize> {
        self.to_write.pop().inspect(|index| self.places[*index].has_output = false)
    }

    /// Its index is free from now on.
    pub fn poll_closed(&mut self) -> Option<usize> {
        self.closed.pop().inspect(|index| self.vacant.push(*index))
    }
}
