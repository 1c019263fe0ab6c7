// go:build cgo

#include "embed.h"

#include <dlfcn.h>
#include <stddef.h>
#include <string.h>

typedef struct object object_t;

/* All are in the stable ABI, so every release from 3.11 on has them in this form. */
#define FUNCTIONS(F)                                                                               \
    F(wchar_t *, Py_DecodeLocale, const char *, size_t *)                                          \
    F(void, Py_SetProgramName, const wchar_t *)                                                    \
    F(void, Py_InitializeEx, int)                                                                  \
    F(void *, PyEval_SaveThread, void)                                                             \
    F(int, PyGILState_Ensure, void)                                                                \
    F(void, PyGILState_Release, int)                                                               \
    F(object_t *, Py_CompileString, const char *, const char *, int)                               \
    F(object_t *, PyImport_ExecCodeModule, const char *, object_t *)                               \
    F(object_t *, PyObject_CallMethod, object_t *, const char *, const char *, ...)                \
    F(char *, PyBytes_AsString, object_t *)                                                        \
    F(void *, PyLong_AsVoidPtr, object_t *)                                                        \
    F(object_t *, PyTuple_GetItem, object_t *, ptrdiff_t)                                          \
    F(void, PyErr_PrintEx, int)                                                                    \
    F(void, Py_DecRef, object_t *)

#define DECLARE(result, name, ...) static result (*name)(__VA_ARGS__);
FUNCTIONS(DECLARE)

enum { FILE_INPUT = 257 };

static object_t *boot_module;

static char *logged_problem(void) {
    PyErr_PrintEx(0);
    return strdup("its loader failed; the server's log has the cause");
}

char *python_start(const char *library, const char *executable, const char *boot) {
    /* Extension modules do not link libpython, and expect to find its symbols in the process. */
    void *python = dlopen(library, RTLD_NOW | RTLD_GLOBAL);
    if (!python) {
        return strdup(dlerror());
    }
#define RESOLVE(result, name, ...)                                                                 \
    if (!(name = (result (*)(__VA_ARGS__))dlsym(python, #name))) {                                 \
        return strdup("its library lacks " #name);                                                 \
    }
    FUNCTIONS(RESOLVE)

    /* From this name Python finds its own library, and the virtual environment. */
    Py_SetProgramName(Py_DecodeLocale(executable, NULL));
    Py_InitializeEx(0); /* The signals stay Go's. */
    object_t *code = Py_CompileString(boot, "<mcas>", FILE_INPUT);
    boot_module = code ? PyImport_ExecCodeModule("_mcas_boot", code) : NULL;
    char *problem = boot_module ? NULL : logged_problem();
    Py_DecRef(code);
    PyEval_SaveThread(); /* Each upcall takes the lock, and a plugin's threads run in between. */
    return problem;
}

void *python_load(const char *path_as_json, const char *name, char **problem) {
    int lock = PyGILState_Ensure();
    void *address = NULL;
    object_t *pair = PyObject_CallMethod(boot_module, "load", "yy", path_as_json, name);
    if (!pair) {
        *problem = logged_problem();
    } else if (!(address = PyLong_AsVoidPtr(PyTuple_GetItem(pair, 0)))) {
        *problem = strdup(PyBytes_AsString(PyTuple_GetItem(pair, 1)));
    }
    Py_DecRef(pair);
    PyGILState_Release(lock);
    return address;
}
