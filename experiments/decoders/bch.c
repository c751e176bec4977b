/* Bounded-distance decoding of a primitive binary BCH code, on hard decisions: Berlekamp (1968) and
   Massey (1969) for the error locator, and Chien (1964) for its roots.

       python experiments/decoders/bch_matrix.py 255 4 bch.alist
       cc -O2 -shared -fPIC -I rarejax/include experiments/decoders/bch.c -o bch.so
       rarejax error-rate bch.alist --decoder ./bch.so --ebn0 7

   A frame fails exactly when more than t bits are received wrong, so its rate is a binomial tail.
   The matrix must be bch_matrix.py's: for n = 2^w - 1, row w i + r holds bit r of alpha^((2i+1) j)
   in column j. It may have up to 64 rows. A word that cannot be corrected is returned as received. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "rarejax_decoder.h"

enum { WIDEST = 10, LONGEST = (1 << WIDEST) - 1, MOST_ROWS = 64, TERMS = MOST_ROWS + 1 };
static const int PRIMITIVE[WIDEST + 1] = {0, 0, 0, 0xB, 0x13, 0x25, 0x43, 0x89, 0x11D, 0x211, 0x409};

typedef struct {
    int n, width, t;
    int power[2 * LONGEST], log[LONGEST + 1]; /* Of alpha. */
    uint64_t column[LONGEST];
} Decoder;

static int times(const Decoder *d, int a, int b) {
    return a && b ? d->power[d->log[a] + d->log[b]] : 0;
}

static void *refuse(Decoder *d) {
    fprintf(stderr, "bch: it takes no options, and a matrix from bch_matrix.py of at most 64 rows\n");
    free(d);
    return NULL;
}

void *rarejax_open(int32_t n, int32_t m, const int32_t *start, const int32_t *bit,
                   const char *options) {
    int width = 3;
    while (width < WIDEST && (1 << width) - 1 < n) width++;
    if (*options || n != (1 << width) - 1 || m % width || m > MOST_ROWS) return refuse(NULL);
    Decoder *d = calloc(1, sizeof *d);
    d->n = n, d->width = width, d->t = m / width;
    for (int i = 0, x = 1; i < n; i++) {
        d->power[i] = d->power[i + n] = x, d->log[x] = i;
        if ((x <<= 1) > n) x ^= PRIMITIVE[width];
    }
    for (int c = 0; c < m; c++)
        for (int e = start[c]; e < start[c + 1]; e++) d->column[bit[e]] |= (uint64_t)1 << c;
    for (int j = 0; j < n; j++)
        for (int i = 0; i < d->t; i++)
            if ((int)(d->column[j] >> width * i & n) != d->power[(2 * i + 1) * j % n])
                return refuse(d);
    return d;
}

/* The shortest recurrence that gives syndromes s[1] to s[2t]. Returns its length. */
static int berlekamp_massey(const Decoder *d, const int *s, int *locator) {
    int terms = 2 * d->t + 1, length = 0, gap = 1, last = 1, earlier[TERMS], copy[TERMS];
    for (int i = 0; i < terms; i++) locator[i] = earlier[i] = i == 0;
    for (int k = 1; k < terms; k += 2, gap += 2) { /* In a binary code, even steps change nothing. */
        int discrepancy = 0;
        for (int i = 0; i <= length; i++) discrepancy ^= times(d, locator[i], s[k - i]);
        if (!discrepancy) continue;
        int factor = d->power[d->log[discrepancy] + d->n - d->log[last]];
        memcpy(copy, locator, terms * sizeof(int));
        for (int i = gap; i < terms; i++) locator[i] ^= times(d, factor, earlier[i - gap]);
        if (2 * length < k) {
            memcpy(earlier, copy, terms * sizeof(int));
            length = k - length, last = discrepancy, gap = 0;
        }
    }
    return length;
}

/* The bits j at which the locator vanishes on alpha^-j. Returns how many. */
static int chien(const Decoder *d, const int *locator, int length, int *wrong) {
    int value[LONGEST], n = d->n, found = 0;
    for (int j = 0; j < n; j++) value[j] = 1;
    for (int i = 1; i <= length; i++) {
        if (!locator[i]) continue;
        for (int j = 0, e = d->log[locator[i]]; j < n; e += n)
            for (; e >= 0 && j < n; j++, e -= i) value[j] ^= d->power[e];
    }
    for (int j = 0; j < n; j++)
        if (!value[j]) wrong[found++] = j;
    return found;
}

int rarejax_decode(void *decoder, int64_t frames, const float *llr, float *posterior,
                   int32_t *iterations) {
    const Decoder *d = decoder;
    (void)iterations;
    for (int n = d->n; frames--; llr += n, posterior += n) {
        uint64_t syndrome = 0;
        for (int j = 0; j < n; j++) {
            posterior[j] = 1;
            if (llr[j] < 0) posterior[j] = -1, syndrome ^= d->column[j];
        }
        if (!syndrome) continue;
        int s[TERMS], locator[TERMS], wrong[TERMS];
        for (int k = 1; k <= 2 * d->t; k++)
            s[k] = k % 2 ? (int)(syndrome >> d->width * (k / 2) & n) : times(d, s[k / 2], s[k / 2]);
        int length = berlekamp_massey(d, s, locator);
        if (length <= d->t && chien(d, locator, length, wrong) == length)
            for (int i = 0; i < length; i++) posterior[wrong[i]] *= -1;
    }
    return 0;
}

void rarejax_close(void *decoder) { free(decoder); }
