/* The interface of a decoder for `rarejax error-rate CODE --decoder ./model.so`.

   Define these three functions, and build with
       cc -O2 -shared -fPIC -I THIS_FOLDER model.c -o model.so

   Each instance has a process of its own, so global variables are safe. A frame's result must
   not depend on other frames. A decoder that treats 0 and 1 differently is sent random words. */

#ifndef RAREJAX_DECODER_H
#define RAREJAX_DECODER_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Make an instance for a code of n bits and m checks. Check c has the bits bit[start[c]] to
   bit[start[c + 1] - 1], counted from 0 and rising. options is the text of --decoder-options, and
   is never NULL. All three stay valid until rarejax_close. Returning NULL refuses the code or the
   options; print the reason to stderr. */
void *rarejax_open(int32_t n, int32_t m, const int32_t *start, const int32_t *bit,
                   const char *options);

/* Decode some frames. llr and posterior have n values for each frame, one frame after another. An
   LLR is log P(0)/P(1). A negative posterior decides 1, and 0 leaves the bit to a fair coin; a hard
   decoder writes +1 or -1. Infinities are legal, and NaN is not. iterations has a value for each
   frame; it comes filled with 1, and may be left so. Returning anything but 0 stops the run. */
int rarejax_decode(void *decoder, int64_t frames, const float *llr, float *posterior,
                   int32_t *iterations);

void rarejax_close(void *decoder);

#ifdef __cplusplus
}
#endif

#endif
