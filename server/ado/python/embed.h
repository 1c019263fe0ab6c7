/* Runs a libpython that was not known at build time. Texts that are returned must be freed. */
#ifndef MCAS_PYTHON_EMBED_H
#define MCAS_PYTHON_EMBED_H

#include <stdlib.h>

/* Starts the interpreter on this thread, and runs boot as a module. Returns null or the problem. */
char *python_start(const char *library, const char *executable, const char *boot);

/* Calls the module's load. Returns the address that it returns, or else null and *problem. */
void *python_load(const char *path_as_json, const char *name, char **problem);

#endif
