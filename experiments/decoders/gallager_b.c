/* Gallager's algorithm B (1963): message passing on hard decisions, with hard outputs.

       cc -O2 -shared -fPIC -I rarejax/include experiments/decoders/gallager_b.c -o gallager_b.so
       rarejax error-rate CODE --decoder ./gallager_b.so --decoder-options iterations=20 --ebn0 8

   A check tells each bit the parity of its other bits. A bit tells each check the value received,
   unless most of its other checks disagree with that. A bit is decided by a vote among its checks
   and the value received; the value received settles a tie. Decoding stops at a codeword. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "rarejax_decoder.h"

typedef struct {
    int n, m, most;
    const int32_t *start, *bit;
    int *degree, *against, *before; /* For each bit: its checks; those that dispute it; and did. */
    uint8_t *received, *decided;    /* For each bit. */
    uint8_t *disputes, *saved;      /* For each edge: whether the reply is not the value received. */
} Decoder;

void *rarejax_open(int32_t n, int32_t m, const int32_t *start, const int32_t *bit,
                   const char *options) {
    int most = 50;
    char extra;
    if (*options && (sscanf(options, "iterations=%d %c", &most, &extra) != 1 || most < 1)) {
        fprintf(stderr, "gallager_b: the one option is iterations=N, with N at least 1\n");
        return NULL;
    }
    Decoder *d = malloc(sizeof *d);
    *d = (Decoder){n, m, most, start, bit,
                   calloc(n, sizeof(int)), calloc(n, sizeof(int)), calloc(n, sizeof(int)),
                   malloc(n), malloc(n), malloc(start[m] + 1), malloc(start[m] + 1)};
    for (int e = 0; e < start[m]; e++) d->degree[bit[e]]++;
    return d;
}

static int is_codeword(const Decoder *d) {
    for (int c = 0; c < d->m; c++) {
        int parity = 0;
        for (int e = d->start[c]; e < d->start[c + 1]; e++) parity ^= d->decided[d->bit[e]];
        if (parity) return 0;
    }
    return 1;
}

static void iterate(const Decoder d) {
    memcpy(d.before, d.against, d.n * sizeof(int));
    memset(d.against, 0, d.n * sizeof(int));
    for (int c = 0; c < d.m; c++) {
        int parity = 0, first = d.start[c], end = d.start[c + 1];
        for (int e = first; e < end; e++) { /* For now, `disputes` holds whether the bit flips. */
            int b = d.bit[e];
            d.disputes[e] = 2 * (d.before[b] - d.disputes[e]) > d.degree[b] - 1;
            parity ^= d.received[b] ^ d.disputes[e];
        }
        for (int e = first; e < end; e++) d.against[d.bit[e]] += d.disputes[e] ^= parity;
    }
    for (int b = 0; b < d.n; b++)
        d.decided[b] = d.received[b] ^ (2 * d.against[b] > d.degree[b] + 1);
}

/* Returns the iterations. A frame that fails has mostly fallen into a cycle, which Brent's method
   (1980) finds. Whole turns of it are skipped, and that changes no result. */
static int decode(const Decoder d) {
    int edges = d.start[d.m], made = 0, saved_at = 0;
    memset(d.against, 0, d.n * sizeof(int));
    memset(d.disputes, 0, edges);
    for (;;) {
        iterate(d);
        if (++made >= d.most || is_codeword(&d)) return made;
        if (saved_at && !memcmp(d.saved, d.disputes, edges)) {
            made = d.most - (d.most - made) % (made - saved_at), saved_at = 0;
            if (made == d.most) return made;
        } else if (made >= 2 * saved_at) {
            memcpy(d.saved, d.disputes, edges), saved_at = made;
        }
    }
}

int rarejax_decode(void *decoder, int64_t frames, const float *llr, float *posterior,
                   int32_t *iterations) {
    const Decoder d = *(Decoder *)decoder;
    for (int64_t f = 0; f < frames; f++, llr += d.n, posterior += d.n) {
        for (int b = 0; b < d.n; b++) d.received[b] = llr[b] < 0;
        iterations[f] = decode(d);
        for (int b = 0; b < d.n; b++) posterior[b] = 1 - 2 * d.decided[b];
    }
    return 0;
}

void rarejax_close(void *decoder) {
    Decoder *d = decoder;
    free(d->degree), free(d->against), free(d->before);
    free(d->received), free(d->decided), free(d->disputes), free(d->saved), free(d);
}
