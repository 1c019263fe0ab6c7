/* What the C and C++ runners of internal/conformance share. */
#ifndef CONFORMANCE_H
#define CONFORMANCE_H

#include <inttypes.h>
#include <stdio.h>

static inline int digit_of(char hex) { return hex <= '9' ? hex - '0' : hex - 'a' + 10; }

/* Turns a word such as "x6b" into its bytes, in place, and returns how many there are. */
static inline uint64_t unhex(char *word) {
    uint64_t length = 0;
    for (const char *pair = word + 1; *pair != '\0'; pair += 2) {
        word[length++] = (char)(digit_of(pair[0]) << 4 | digit_of(pair[1]));
    }
    return length;
}

static inline void fill(char *bytes, uint64_t seed, uint64_t length) {
    for (uint64_t i = 0; i < length; i++) {
        bytes[i] = (char)((uint32_t)(seed + i) * 2654435761u >> 24);
    }
}

/* Continues a CRC-32, which starts at 0. */
static inline uint32_t crc_of(uint32_t crc, const void *bytes, uint64_t length) {
    static uint32_t table[256];
    for (uint32_t byte = table[255] == 0 ? 0 : 256; byte < 256; byte++) {
        table[byte] = byte;
        for (int bit = 0; bit < 8; bit++) {
            table[byte] = table[byte] >> 1 ^ (table[byte] & 1 ? 0xedb88320 : 0);
        }
    }
    crc = ~crc;
    for (uint64_t i = 0; i < length; i++) {
        crc = crc >> 8 ^ table[(crc ^ ((const unsigned char *)bytes)[i]) & 0xff];
    }
    return ~crc;
}

static const char *separator = "";

static inline void print_result(int status, uint64_t number, uint32_t crc) {
    printf("%s%d %" PRIu64 " %" PRIu32, separator, status, number, crc);
    separator = " ";
}

static inline void end_line(void) {
    puts("");
    separator = "";
}

#endif
