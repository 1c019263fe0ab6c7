/* A plugin that answers with its request, unless that asks for silence, a failure or a crash. */
#include <mcas_ado.h>
#include <stdlib.h>
#include <string.h>

static int asks(const mcas_ado_work_t *work, const char *request) {
    return work->request.length == strlen(request) &&
           memcmp(work->request.data, request, strlen(request)) == 0;
}

static mcas_status_t do_work(void *state, const mcas_ado_work_t *work) {
    (void)state;
    if (asks(work, "crash")) {
        abort();
    }
    if (asks(work, "fail")) { /* with the one status that an operation must never end with */
        return mcas_ado_fail(work, MCAS_E_BUSY, "as requested");
    }
    return asks(work, "silence") ? MCAS_OK
                                 : mcas_ado_respond(work, work->request.data, work->request.length);
}

MCAS_ADO_PLUGIN(plugin) { plugin->do_work = do_work; }
