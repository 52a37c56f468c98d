//! Builds Lua 5.1 from the `lua-src` crate, with the changes in [`PATCHES`] and the additions in `c/lua.c`.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

struct Patch {
    file: &'static str,
    /// It must occur exactly once, so that a change in `lua-src` stops the build.
    old: &'static str,
    new: &'static str,
}

const PATCHES: &[Patch] = &[
    // Hash every byte of a string. Lua samples 32, so that similar strings all collide.
    Patch {
        file: "lstring.c",
        old: "for (l1=l; l1>=step; l1-=step)",
        new: "if (l > LONG_STRING_BYTES) h = redoubt_hash_long_string(str, l); else for (l1=l; l1>0; l1--)",
    },
    // Longer chains are better than a table of strings that grows past the memory limit.
    Patch {
        file: "lstring.c",
        old: "tb->size <= MAX_INT/2",
        new: "tb->size <= MAX_INT/2 && redoubt_has_room(L, 2 * sizeof(void *) * tb->size)",
    },
    // These two win back the time that the checks below take.
    Patch { file: "luaconf.h", old: "strtod((s), (p))", new: "read_number((s), (p))" },
    Patch {
        file: "lapi.c",
        old: "static TValue *index2adr",
        new: "static inline __attribute__((always_inline)) TValue *index2adr",
    },
    // Rust decides whether the collector may run, and how far.
    Patch { file: "lgc.h", old: "luaC_step(L); }", new: "redoubt_collection_due(L); }" },
    // A step of a pattern match counts as an instruction, so that a match that backtracks for hours can be killed.
    Patch {
        file: "lstrlib.c",
        old: "static const char *match (MatchState *ms, const char *s, const char *p) {",
        new: "static const char *match (MatchState *ms, const char *s, const char *p) { \
              if (--ms->L->hookcount == 0) { resethookcount(ms->L); luaD_callhook(ms->L, LUA_HOOKCOUNT, -1); }",
    },
    // Never load precompiled code, which Lua runs unverified.
    Patch { file: "ldo.c", old: "((c == LUA_SIGNATURE[0]) ? luaU_undump : luaY_parser)", new: "luaY_parser" },
    // An error must not jump over Rust's frames.
    Patch {
        file: "ldo.c",
        old: "void luaD_throw (lua_State *L, int errcode) {",
        new: "void luaD_throw (lua_State *L, int errcode) { redoubt_misuse(L, \"no error is raised\");",
    },
    // Check every use of the API, in release builds too. The last four are checks that Lua lacks.
    Patch {
        file: "luaconf.h",
        old: "#define luai_apicheck(L,o)\t{ (void)L; }",
        new: "#define luai_apicheck(L,o) { if (__builtin_expect(!(o), 0)) redoubt_misuse(L, #o); }",
    },
    Patch {
        file: "lapi.c",
        old: "case LUA_ENVIRONINDEX: {",
        new: "case LUA_ENVIRONINDEX: { api_check(L, iscfunction(L->ci->func));",
    },
    Patch {
        file: "lapi.c",
        old: "idx = LUA_GLOBALSINDEX - idx;",
        new: "api_check(L, iscfunction(L->ci->func)); idx = LUA_GLOBALSINDEX - idx;",
    },
    Patch { file: "lapi.c", old: "more = luaH_next(", new: "api_checknelems(L, 1); more = luaH_next(" },
    Patch {
        file: "lapi.c",
        old: "setobj2s(L, L->top - 1, luaH_get(",
        new: "api_checknelems(L, 1); setobj2s(L, L->top - 1, luaH_get(",
    },
];

fn main() {
    println!("cargo::rerun-if-changed=c");
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    let patched = out.join("patched");
    fs::create_dir_all(&patched).expect("OUT_DIR is writable");
    for entry in fs::read_dir(stock_sources(&out)).expect("lua-src has Lua's sources") {
        let entry = entry.expect("the sources are readable");
        let mut text = fs::read_to_string(entry.path()).expect("the sources are text");
        for patch in PATCHES.iter().filter(|patch| entry.file_name() == patch.file) {
            assert_eq!(text.matches(patch.old).count(), 1, "{} must have `{}` once", patch.file, patch.old);
            text = text.replace(patch.old, patch.new);
        }
        fs::write(patched.join(entry.file_name()), text).expect("OUT_DIR is writable");
    }
    cc::Build::new().file("c/lua.c").include(patched).warnings(false).compile("redoubt_lua");
}

/// The folder of Lua's sources. `lua-src` only offers to compile them, so it is run with `-M`, which makes the compiler
/// write a Make rule with the source's path in place of each object file.
#[allow(unsafe_code)]
fn stock_sources(out: &Path) -> PathBuf {
    let given_flags = env::var_os("CFLAGS").unwrap_or_default();
    // SAFETY: this program has one thread.
    unsafe { env::set_var("CFLAGS", "-M") };
    let artifacts = lua_src::Build::new().out_dir(out.join("rules")).build(lua_src::Lua51);
    // SAFETY: as above.
    unsafe { env::set_var("CFLAGS", given_flags) };

    let files = fs::read_dir(artifacts.lib_dir()).expect("lua-src has made this folder").flatten();
    let mut rules = files.filter(|file| file.file_name().to_string_lossy().ends_with("lapi.o"));
    let rule = fs::read_to_string(rules.next().expect("lapi.c has a rule").path()).expect("a rule is text");
    let (_, inputs) = rule.split_once(": ").expect("a rule has a colon");
    let (folder, _) = inputs.split_once("/lapi.c").expect("the source is the first input");
    folder.trim_start_matches(['\\', '\n', ' ']).replace("\\ ", " ").replace("\\#", "#").replace("$$", "$").into()
}
