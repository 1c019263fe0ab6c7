/* Answers each call with the cluster's events so far, and says if it can read the file that the
 * request names. */
#include <stdio.h>
#include <string.h>

#include "mcas_ado.h"

static char heard[4096] = ";";

static void cluster_event(void *state, const char *sender, const char *kind, const char *message) {
    size_t used = strlen(heard);
    (void)state;
    snprintf(heard + used, sizeof heard - used, "%s %s %s;", sender, kind, message);
}

static mcas_status_t do_work(void *state, const mcas_ado_work_t *work) {
    char path[4096], answer[sizeof heard + 16];
    FILE *file;
    (void)state;
    snprintf(path, sizeof path, "%.*s", (int)work->request.length,
             (const char *)work->request.data);
    file = fopen(path, "r");
    snprintf(answer, sizeof answer, "%s%s", heard, file ? "readable" : "");
    if (file) {
        fclose(file);
    }
    return mcas_ado_respond(work, answer, strlen(answer));
}

MCAS_ADO_PLUGIN(plugin) {
    plugin->do_work = do_work;
    plugin->cluster_event = cluster_event;
}
