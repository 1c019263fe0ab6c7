/* Ends a blocked call early. The library runs a check only once a call has lasted a while, so a
 * quick one pays nothing for this. */
#include "native.h"

#include <pthread.h>

uint64_t interruptions;

static pthread_t main_thread;

/* What a signal handler raised inside a call, until it is raised outside. */
static struct {
    PyObject *type, *error, *traceback;
} raised;

bool raise_interruption(void) {
    if (raised.type == NULL || !pthread_equal(pthread_self(), main_thread)) {
        return false;
    }
    __typeof__(raised) taken = raised;
    raised.type = NULL;
    PyErr_Restore(taken.type, taken.error, taken.traceback);
    return true;
}

/* For a call that finished after all, or that a destructor made and so could not raise from. */
static int raise_late(UNUSED void *nothing) { return raise_interruption() ? -1 : 0; }

static void run_signal_handlers(void) {
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback); /* A destructor may run while one is set. */
    uint64_t generation = mcas_fork_generation();
    if (PyErr_CheckSignals() < 0) {
        interruptions += PyErr_ExceptionMatches(PyExc_KeyboardInterrupt);
        PyErr_Fetch(&raised.type, &raised.error, &raised.traceback);
        Py_AddPendingCall(raise_late, NULL);
    }
    if (generation != mcas_fork_generation()) {
        Py_FatalError("a child that a signal handler forked during a call of mcas must not return "
                      "to that call; end it with os._exit");
    }
    PyErr_Restore(type, error, traceback);
}

static int32_t check_signals(UNUSED void *context) {
    if (!Py_IsInitialized()) { /* After Ctrl-C, a silent server must not hold up the exit. */
        return interruptions > 0;
    }
    PyGILState_STATE state = PyGILState_Ensure();
    if (raised.type == NULL) {
        run_signal_handlers();
    }
    bool interrupted = raised.type != NULL;
    PyGILState_Release(state);
    return interrupted;
}

/* Only the main thread runs signal handlers. Any other could also be ended for taking the GIL while
 * Python shuts down, which the library would not survive. */
static int watch_this_thread(UNUSED void *nothing) {
    main_thread = pthread_self();
    mcas_set_interrupt_check(check_signals, NULL);
    return 0;
}

/* A pending call runs on the main thread, whichever one imports the module. */
bool interrupts_init(void) {
    if (Py_AddPendingCall(watch_this_thread, NULL) < 0) {
        return PyErr_Format(PyExc_ImportError, "Python's queue of pending calls is full");
    }
    return true;
}

PyObject *adopt_main_thread(UNUSED PyObject *module, UNUSED PyObject *none) {
    raised.type = NULL; /* It was the parent's. */
    watch_this_thread(NULL);
    return Py_NewRef(Py_None);
}

static int32_t check_flag(void *flag) { return __atomic_load_n((char *)flag, __ATOMIC_RELAXED); }

/* Calls a function, whose calls of the library end once another thread sets a buffer's first byte.
 */
PyObject *call_until(UNUSED PyObject *module, PyObject *args) {
    Py_buffer flag;
    PyObject *function;
    if (!PyArg_ParseTuple(args, "w*O", &flag, &function)) {
        return NULL;
    }
    mcas_set_interrupt_check(flag.len > 0 ? check_flag : NULL, flag.buf);
    PyObject *result = PyObject_CallNoArgs(function);
    mcas_set_interrupt_check(pthread_equal(pthread_self(), main_thread) ? check_signals : NULL,
                             NULL);
    PyBuffer_Release(&flag);
    return result;
}
