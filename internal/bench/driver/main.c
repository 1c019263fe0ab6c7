#include "driver.h"

#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char usage[] =
    "usage: driver-STORE WORK ADDRESS [OPTION...]\n"
    "\n"
    "  load        store the small pairs; the other small works need them\n"
    "  get, put    random small requests for --seconds\n"
    "  invoke      the same for passthru, or a script that does nothing\n"
    "  watch       the longest small get until standard input ends, or for --seconds\n"
    "  first-read  connect, get one key and time 1,000 more; if gated, it reads its address\n"
    "  scan        visit every key in order\n"
    "  info        the number of keys, and the bytes in use\n"
    "  put-large   a first put, a warm-up, and --rounds timed puts\n"
    "  large       the same for both put and get\n"
    "  sweep       puts and gets for --seconds at each size from --least-bytes to --bytes\n"
    "  transfer    one large put, then one get\n"
    "\n"
    "  --keys N (100000)  --first N (0)  --depth N (1)  --seconds S (5)  --latency  --multiget\n"
    "  --bytes N (64 MiB)  --rounds N (8)  --pool-bytes N (512 MiB)  --wait N (0)  --gated\n"
    "  --least-bytes N (16)  --threads N (1)  --verify\n";

static const struct work {
    const char *name;
    void (*run)(const struct options *options);
} works[] = {
    {"load", work_load},
    {"get", work_get},
    {"put", work_put},
    {"invoke", work_invoke},
    {"watch", work_watch},
    {"first-read", work_first_read},
    {"scan", work_scan},
    {"info", work_info},
    {"large", work_large},
    {"sweep", work_sweep},
    {"put-large", work_put_large},
    {"transfer", work_transfer},
};

static const struct option flags[] = {
    {"keys", required_argument, NULL, 'k'},
    {"first", required_argument, NULL, 'f'},
    {"depth", required_argument, NULL, 'd'},
    {"bytes", required_argument, NULL, 'b'},
    {"rounds", required_argument, NULL, 'r'},
    {"pool-bytes", required_argument, NULL, 'p'},
    {"wait", required_argument, NULL, 'w'},
    {"seconds", required_argument, NULL, 's'},
    {"latency", no_argument, NULL, 'l'},
    {"multiget", no_argument, NULL, 'm'},
    {"gated", no_argument, NULL, 'g'},
    {"least-bytes", required_argument, NULL, 'e'},
    {"threads", required_argument, NULL, 't'},
    {"verify", no_argument, NULL, 'v'},
    {NULL, 0, NULL, 0},
};

static _Noreturn void fail_usage(void) {
    fputs(usage, stderr);
    exit(2);
}

static double number(const char *flag, double least, double most) {
    char *end;
    double value = strtod(optarg, &end);
    if (end == optarg || *end || !(value >= least && value <= most)) {
        fail("--%s takes a number from %.15g to %.15g, not \"%s\"", flag, least, most, optarg);
    }
    return value;
}

static void set_option(struct options *options, int flag) {
    switch (flag) {
    case 'k':
        options->keys = (uint64_t)number("keys", 1, UINT32_MAX);
        break;
    case 'f':
        options->first = (uint64_t)number("first", 0, UINT32_MAX);
        break;
    case 'd':
        options->depth = (uint64_t)number("depth", 1, MAX_DEPTH);
        break;
    case 'b':
        options->bytes = (uint64_t)number("bytes", 4096, 1e12);
        break;
    case 'e':
        options->least_bytes = (uint64_t)number("least-bytes", 8, 1e12);
        break;
    case 't':
        options->threads = (uint64_t)number("threads", 1, 64);
        break;
    case 'r':
        options->rounds = (uint64_t)number("rounds", 1, 1e6);
        break;
    case 'p':
        options->pool_bytes = (uint64_t)number("pool-bytes", 1, 1e13);
        break;
    case 'w':
        options->wait = (uint64_t)number("wait", 0, 9);
        break;
    case 's':
        options->seconds = number("seconds", 0.001, 3600);
        break;
    case 'l':
        options->latency = true;
        break;
    case 'm':
        options->multiget = true;
        break;
    case 'g':
        options->gated = true;
        break;
    case 'v':
        options->verify = true;
        break;
    default:
        fail_usage();
    }
}

int main(int argc, char **argv) {
    struct options options = {
        .keys = 100000,
        .depth = 1,
        .bytes = 64 << 20,
        .least_bytes = 16,
        .threads = 1,
        .rounds = 8,
        .pool_bytes = 512 << 20,
        .seconds = 5,
    };
    for (int flag; (flag = getopt_long(argc, argv, "", flags, NULL)) != -1;) {
        set_option(&options, flag);
    }
    if (argc - optind != 2) {
        fail_usage();
    }
    options.address = argv[optind + 1];
    for (size_t i = 0; i < sizeof works / sizeof *works; i++) {
        if (strcmp(works[i].name, argv[optind]) == 0) {
            works[i].run(&options);
            return 0;
        }
    }
    fail_usage();
}
