//! Function libraries: what `FUNCTION` manages and `FCALL` runs.

mod load;
mod register;

use std::{collections::BTreeMap, sync::Arc};

use redoubt_resp::Reply;

pub use self::register::Registration;
use crate::{
    api,
    error::Error,
    flags::Flags,
    host::{Host, LoadHost},
    interpreter::{self, Input, Interpreter, Outcome},
    lua::{MemoryGauge, REGISTRY},
};

/// A registered function, valid until its library is deleted or replaced.
#[derive(Clone)]
pub struct Function {
    pub name: Arc<str>,
    pub flags: Flags,
    item: i32,
}

pub struct Library {
    pub name: String,
    /// As it was loaded, with its `#!` line.
    pub code: Vec<u8>,
    registrations: Vec<Registration>,
}

impl Library {
    /// Each function and its description.
    pub fn functions(&self) -> impl ExactSizeIterator<Item = (&Function, Option<&[u8]>)> {
        self.registrations.iter().map(|registration| (&registration.function, registration.description.as_deref()))
    }

    fn overhead_memory(&self) -> usize {
        let functions: usize = self.registrations.iter().map(Registration::memory).sum();
        size_of::<Self>() + self.name.len() + self.code.len() + functions
    }
}

/// What `FUNCTION RESTORE` does with the libraries that exist.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum RestorePolicy {
    /// Keeps them, and fails if one has the name of a new one.
    Append,
    /// Replaces those that have the name of a new one.
    Replace,
    Flush,
}

pub struct Libraries {
    interpreter: Interpreter,
    installed: Index,
}

/// Libraries whose names do not clash, nor do those of their functions.
#[derive(Default)]
struct Index {
    libraries: BTreeMap<String, Library>,
    /// By lower-case name. Functions that share one belong to the same library.
    functions: BTreeMap<Vec<u8>, Vec<Function>>,
    overhead_memory: usize,
}

fn lookup_key(function: &Function) -> Vec<u8> {
    function.name.as_bytes().to_ascii_lowercase()
}

impl Index {
    fn insert(&mut self, library: Library) {
        for (function, _) in library.functions() {
            self.functions.entry(lookup_key(function)).or_insert_with(|| Vec::with_capacity(1)).push(function.clone());
        }
        self.overhead_memory += library.overhead_memory();
        self.libraries.insert(library.name.clone(), library);
    }

    fn remove(&mut self, name: &str) -> Option<Library> {
        let library = self.libraries.remove(name)?;
        for (function, _) in library.functions() {
            self.functions.remove(&lookup_key(function));
        }
        self.overhead_memory -= library.overhead_memory();
        Some(library)
    }

    fn check_function_names(&self, library: &Library) -> Result<(), Error> {
        match library.functions().find(|(function, _)| self.functions.contains_key(&lookup_key(function))) {
            Some((function, _)) => Err(Error::quoting("Function ", function.name.as_bytes(), " already exists")),
            None => Ok(()),
        }
    }
}

impl Libraries {
    pub fn new(memory_limit: usize) -> Self {
        let interpreter = Interpreter::new(memory_limit, api::push_runtime, load::furnish);
        Self { interpreter, installed: Index::default() }
    }

    /// Loads a library and returns its name. A failure changes nothing.
    pub fn load(&mut self, code: &[u8], replace: bool, host: &mut dyn LoadHost) -> Result<String, Error> {
        let is_taken = |name: &str| !replace && self.installed.libraries.contains_key(name);
        let library = load::load(&mut self.interpreter, code, is_taken, host)?;
        let name = library.name.clone();
        self.install(vec![library]).map(|()| name)
    }

    /// Loads several libraries. A failure, or an error's message in place of a source, changes nothing.
    pub fn restore(
        &mut self,
        mut sources: impl Iterator<Item = Result<Vec<u8>, &'static str>>,
        policy: RestorePolicy,
        host: &mut dyn LoadHost,
    ) -> Result<(), Error> {
        let mut staged = Index::default();
        let staging = sources.try_for_each(|source| {
            let code = source.map_err(Error::new)?;
            let library = load::load(&mut self.interpreter, &code, |name| staged.libraries.contains_key(name), host)?;
            if let Err(clash) = staged.check_function_names(&library) {
                self.discard([library]);
                return Err(clash);
            }
            staged.insert(library);
            self.interpreter.set_overhead(self.installed.overhead_memory + staged.overhead_memory);
            Ok(())
        });
        let taken = staged.libraries.keys().find(|name| self.installed.libraries.contains_key(*name));
        let admitted = staging.and_then(|()| match taken {
            Some(name) if policy == RestorePolicy::Append => {
                Err(Error::quoting("Library ", name.as_bytes(), " already exists"))
            }
            _ => Ok(()),
        });
        if admitted.is_err() {
            self.discard(staged.libraries.into_values());
            return admitted;
        }
        if policy == RestorePolicy::Flush {
            let old = std::mem::take(&mut self.installed);
            self.discard(old.libraries.into_values());
        }
        self.install(staged.libraries.into_values().collect())
    }

    /// Installs all of `new` in place of the libraries with their names, or none.
    fn install(&mut self, new: Vec<Library>) -> Result<(), Error> {
        let old: Vec<_> = new.iter().filter_map(|library| self.installed.remove(&library.name)).collect();
        let result = new.iter().try_for_each(|library| self.installed.check_function_names(library));
        let (kept, dropped) = if result.is_ok() { (new, old) } else { (old, new) };
        kept.into_iter().for_each(|library| self.installed.insert(library));
        self.discard(dropped);
        result
    }

    /// Frees libraries that are not installed, with the data that their functions hold. Every change ends with this.
    fn discard(&mut self, libraries: impl IntoIterator<Item = Library>) {
        self.interpreter.set_overhead(self.installed.overhead_memory);
        let mut has_garbage = false;
        for library in libraries {
            register::release(self.interpreter.lua(), &library.registrations);
            has_garbage = true;
        }
        if has_garbage {
            self.interpreter.collect_garbage();
        }
    }

    /// Whether there was such a library.
    pub fn delete(&mut self, name: &[u8]) -> bool {
        let library = str::from_utf8(name).ok().and_then(|name| self.installed.remove(name));
        let existed = library.is_some();
        self.discard(library);
        existed
    }

    /// Deletes every library, and returns them so that the caller can choose the thread that frees them.
    pub fn flush(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.interpreter.memory_limit()))
    }

    /// In order of name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.installed.libraries.values()
    }

    /// Ignores case, except to choose among functions whose names differ in nothing else.
    pub fn find(&self, name: &[u8]) -> Option<&Function> {
        let functions = &self.installed.functions;
        match functions.get(name).or_else(|| functions.get(&name.to_ascii_lowercase()))?.as_slice() {
            [only] => Some(only),
            several => several.iter().find(|function| function.name.as_bytes() == name).or(several.first()),
        }
    }

    /// Writes exactly one reply.
    pub fn run(&mut self, function: &Function, input: Input, host: &mut dyn Host, reply: &mut Reply) -> Outcome {
        self.interpreter.enter(host, |thread| {
            let name = function.name.as_bytes();
            let lua = thread.lua();
            lua.get_item(REGISTRY, function.item);
            match interpreter::push_list(lua, input.keys).and_then(|()| interpreter::push_list(lua, input.args)) {
                Ok(()) => interpreter::call(thread, 2, name, reply),
                Err(_) => interpreter::report_no_memory(name, reply),
            }
        })
    }

    pub fn function_count(&self) -> usize {
        self.iter().map(|library| library.functions().len()).sum()
    }

    /// The bytes that Lua holds, compiled functions included.
    pub fn interpreter_memory(&self) -> usize {
        self.interpreter.lua_memory()
    }

    /// The bytes of source text, names and descriptions.
    pub fn overhead_memory(&self) -> usize {
        self.installed.overhead_memory
    }

    /// Tells all that counts against the memory limit, during a run too.
    pub fn memory_gauge(&self) -> MemoryGauge {
        self.interpreter.lua().memory_gauge()
    }

    /// It only stores the number, so it may be called before every run.
    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.interpreter.set_memory_limit(bytes);
    }

    /// Whatever the limit, Lua takes no more than the process has room for.
    pub fn set_process_room(&mut self, room: redoubt_base::Room) {
        self.interpreter.set_process_room(room);
    }
}
