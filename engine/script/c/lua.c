/* Lua as one translation unit, so that the compiler can inline across its files. build.rs supplies those files.
 * The libraries that reach the machine (io, os, package and debug) are left out. */

/* Lua defines a macro `getline`, which must come after the function of that name. */
#include <stdio.h>
#include <stdlib.h>

#define luaall_c
#define LUA_USE_POSIX

/* Up to this length a string has the hash that it has in Redis 7.2, so that `pairs` gives the same order. */
#define LONG_STRING_BYTES 128

/* What the patched sources call. src/lua/callbacks.rs defines these. */
struct lua_State;
unsigned int redoubt_hash_long_string(const char *bytes, size_t length);
int redoubt_has_room(struct lua_State *L, size_t bytes);
void redoubt_collection_due(struct lua_State *L);
__attribute__((cold)) void redoubt_misuse(struct lua_State *L, const char *expectation);

/* Like strtod, but quick for plain integers, which most arguments of scripts are. A double holds 15 digits exactly. */
static double read_number(const char *text, char **end) {
  long long value = 0;
  int length = 0;
  while (length < 15 && text[length] >= '0' && text[length] <= '9') {
    value = value * 10 + (text[length] - '0');
    length++;
  }
  if (text[length] != '\0') {
    return strtod(text, end);
  }
  *end = (char *)text + length;
  return (double)value;
}

#include "lapi.c"
#include "lcode.c"
#include "ldebug.c"
#include "ldo.c"
#include "ldump.c"
#include "lfunc.c"
#include "lgc.c"
#include "llex.c"
#include "lmem.c"
#include "lobject.c"
#include "lopcodes.c"
#include "lparser.c"
#include "lstate.c"
#include "lstring.c"
#include "ltable.c"
#include "ltm.c"
#include "lundump.c"
#include "lvm.c"
#include "lzio.c"

#include "lauxlib.c"
#include "lbaselib.c"
#include "lmathlib.c"
#include "lstrlib.c"
#include "ltablib.c"

/* Does the collector's work for all that was allocated since it last ran; one step covers only a kilobyte. Then has it
 * run again within `bytes_to_next_run`, since Lua would wait for the heap to double. */
void redoubt_catch_up_collector(lua_State *L, size_t bytes_to_next_run) {
  global_State *g = G(L);
  while (g->totalbytes >= g->GCthreshold) {
    luaC_step(L);
    if (g->gcstate == GCSpause) {
      break;
    }
  }
  if (g->GCthreshold > g->totalbytes + bytes_to_next_run) {
    g->GCthreshold = g->totalbytes + bytes_to_next_run;
  }
}

int redoubt_lacks_hash_part(lua_State *L, int index) {
  const TValue *table = index2adr(L, index);
  api_check(L, ttistable(table));
  return hvalue(table)->node == dummynode;
}
