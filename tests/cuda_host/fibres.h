// Switching between stacks. On x86-64 it is a jump that saves only what is live; elsewhere it is the C library's.
#pragma once
#include <stddef.h>
#include <stdint.h>

#if defined(__x86_64__) && !defined(PORTABLE_FIBRES)

struct Fibre {
  void *stack, *frame, *resume;
};

// Makes a fibre that will call `entry`, which must not return.
inline void prepare(Fibre* fibre, char* stack, size_t bytes, void (*entry)()) {
  void** top = reinterpret_cast<void**>(uintptr_t(stack + bytes) & ~uintptr_t(15)) - 1;
  *top = nullptr;  // Where a call would have left its return address.
  *fibre = {top, nullptr, reinterpret_cast<void*>(entry)};
}

inline __attribute__((always_inline)) void switch_fibre(Fibre* from, Fibre* to) {
  asm volatile(
      "lea 1f(%%rip), %%rax\n"
      "mov %%rsp, (%0)\n mov %%rbp, 8(%0)\n mov %%rax, 16(%0)\n"
      "mov (%1), %%rsp\n mov 8(%1), %%rbp\n jmp *16(%1)\n"
      "1:"
      : "+D"(from), "+S"(to)
      :
      : "rax", "rbx", "rcx", "rdx", "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15", "xmm0", "xmm1", "xmm2",
        "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11", "xmm12", "xmm13", "xmm14", "xmm15",
        "memory", "cc");
}

#else
#include <ucontext.h>

using Fibre = ucontext_t;

inline void prepare(Fibre* fibre, char* stack, size_t bytes, void (*entry)()) {
  getcontext(fibre);
  fibre->uc_stack.ss_sp = stack, fibre->uc_stack.ss_size = bytes, fibre->uc_link = nullptr;
  makecontext(fibre, entry, 0);
}

inline void switch_fibre(Fibre* from, Fibre* to) { swapcontext(from, to); }

#endif
