// The routines of routines.rs, which gives their contract and fills in the names in braces.
// Each is made once for each size; `log` is the size's logarithm.

// ---- Steps that depend on the size ----

// Loads at most a word, zero-extended. `wide` and `narrow` name the register in 64 and in 32 bits.
.macro load_sized size, wide, narrow, from:vararg
    .if \size == 8
        mov \wide, qword ptr \from
    .elseif \size == 4
        mov \narrow, dword ptr \from
    .elseif \size == 2
        movzx \narrow, word ptr \from
    .else
        movzx \narrow, byte ptr \from
    .endif
.endm

.macro store_r10 size, to:vararg
    .if \size == 8
        mov qword ptr \to, r10
    .elseif \size == 4
        mov dword ptr \to, r10d
    .elseif \size == 2
        mov word ptr \to, r10w
    .else
        mov byte ptr \to, r10b
    .endif
.endm

// `op` with all ones for its second operand.
.macro with_ones op, size, place:vararg
    .if \size >= 8
        \op qword ptr \place, -1
    .elseif \size == 4
        \op dword ptr \place, -1
    .elseif \size == 2
        \op word ptr \place, -1
    .else
        \op byte ptr \place, -1
    .endif
.endm

// Puts in `register` the marks of a word of this size that has been added to.
.macro marks_of_addition size, register
    mov \register, (0x0101010101010101 * \size) >> (64 - 8 * \size)
.endm

// Runs `step` with each offset of a word within `size` bytes.
.macro each_word size, step
    .irp at, 0, 8, 16, 24, 32, 40, 48, 56
        .if \at < \size
            \step \at
        .endif
    .endr
.endm

// ---- Steps that routines share ----

.macro begin_routine name
    .p2align 5
\name:
    mov qword ptr gs:[{resume}], r10
.endm

.macro go_back
    jmp qword ptr gs:[{resume}]
.endm

.macro spill_two
    mov qword ptr gs:[{spill}], rax
    mov qword ptr gs:[{spill} + 8], rdx
.endm

.macro restore_two
    mov rax, qword ptr gs:[{spill}]
    mov rdx, qword ptr gs:[{spill} + 8]
.endm

.macro ask_host request, size
    mov dword ptr gs:[{exit_code}], \request + \size * {host_size}
    jmp qword ptr gs:[{exit_routine}]
.endm

.macro if_private log, target
    .irp bounds, {stack}, {newest_block}
        mov r10, r11
        sub r10, qword ptr gs:[\bounds + {bounds_start}]
        cmp r10, qword ptr gs:[\bounds + {bounds_limits} + 8 * \log]
        jb \target
    .endr
.endm

// Leaves the address's place in the mirror in `register`.
.macro if_wrapping size, register, target
    movzx \register, r11w
    cmp \register, {mirror_bytes} - \size
    ja \target
.endm

// Puts in r10 the tag that the byte at `offset` wants, and in rax the number of its line.
.macro find_tag offset
    lea r10, [r11 + \offset]
    movzx eax, r10w
    shr eax, 6
    or r10, 63
.endm

// Makes the line of the byte at `offset` its own if it is empty, or marks it as several lines'. A line that is new
// to the section will be needed at the commit, so it is sent for.
.macro claim_line offset
    find_tag \offset
    cmp qword ptr gs:[{tags} + 8 * rax], r10
    je .Lclaimed\@
    prefetchw [r10]
    cmp qword ptr gs:[{tags} + 8 * rax], 0
    je .Lempty\@
    not r10
.Lempty\@:
    mov qword ptr gs:[{tags} + 8 * rax], r10
.Lclaimed\@:
.endm

// Jumps unless the marks in the line of the byte at `offset` are its own.
.macro unless_marks_are_own offset, target
    find_tag \offset
    mov rax, qword ptr gs:[{tags} + 8 * rax]
    cmp rax, r10
    je .Lown\@
    test rax, rax
    jnz \target
.Lown\@:
.endm

// Jumps unless they are one other line's, or there are none.
.macro unless_marks_are_foreign offset, target
    find_tag \offset
    mov rax, qword ptr gs:[{tags} + 8 * rax]
    cmp rax, r10
    je \target
    test rax, rax
    jz .Lforeign\@
    test al, 1
    jz \target
.Lforeign\@:
.endm

// Sets the zero flag unless the marks in r10 include an addition's. Clobbers rdx.
.macro test_for_addition
    mov rdx, r10
    shr rdx, 4
    not rdx
    and rdx, r10
    test qword ptr [rip + .Llow_nibbles], rdx
.endm

.macro log_header size
    mov qword ptr [r13], r11
    .if \size != 8
        mov byte ptr [r13 + {read_tag}], \size
    .endif
.endm

// Loads a word from memory into rdx, and logs it.
.macro load_and_log size
    load_sized \size, rdx, edx, [r11]
    log_header \size
    mov qword ptr [r13 + {read_value}], rdx
    add r13, {read_value} + 8
.endm

// Appends r10 to the write log. This comes before the mirror changes, since it faults if the log is
// full, and the mirror is emptied by going through the log.
.macro append_r10 size_and_flags
    mov rax, qword ptr gs:[{write_cursor}]
    mov qword ptr [rax], r11
    mov qword ptr [rax + {write_size}], \size_and_flags
    mov qword ptr [rax + {write_data}], r10
    add rax, {write_unit}
    mov qword ptr gs:[{write_cursor}], rax
.endm

// ---- Words ----

.macro word_routines size, log
begin_routine .Lload_to_update_\size
    if_private \log, .Lload_private_\size
    jmp .Lload_shared_\size
.Lload_private_\size:
    load_sized \size, r10, r10d, [r11]
    mov qword ptr gs:[{word}], r10
    go_back

begin_routine .Lload_\size
.Lload_shared_\size:
    // A load from the mirror logs nothing, so something else has to bound a loop of them.
    sub dword ptr gs:[{budget}], 1
    js .Lload_by_host_\size
    // Mostly the bytes lie in one line that is their own, and have all been stored to.
    movzx r10d, r11w
    shr r10d, 6
    mov r10, qword ptr gs:[{tags} + 8 * r10]
    sub r10, r11
    sub r10, \size - 1
    cmp r10, 64 - \size
    ja .Lload_closely_\size
    movzx r10d, r11w
    with_ones cmp, \size, gs:[{marks} + r10]
    jne .Lload_closely_\size
    load_sized \size, r10, r10d, gs:[{data} + r10]
    mov qword ptr gs:[{word}], r10
    go_back
.Lload_closely_\size:
    if_wrapping \size, r10d, .Lload_by_host_\size
    spill_two
    unless_marks_are_own 0, .Lload_foreign_\size
    unless_marks_are_own \size-1, .Lload_foreign_\size
    movzx eax, r11w
    with_ones cmp, \size, gs:[{marks} + rax]
    je .Lload_mirrored_\size
    load_sized \size, r10, r10d, gs:[{marks} + rax]
    test_for_addition
    jnz .Lload_sum_\size
    // The marks select between memory's bytes and the mirror's.
    load_and_log \size
    load_sized \size, rax, eax, gs:[{data} + rax]
    xor rax, rdx
    and r10, rax
    xor r10, rdx
    jmp .Lloaded_\size
.Lload_sum_\size:
    // A word that has been added to becomes memory's value plus the sum, and so depends on memory after all.
    marks_of_addition \size, rdx
    cmp r10, rdx
    jne .Lload_unsettled_\size
    test r11b, \size - 1
    jnz .Lload_unsettled_\size
    load_and_log \size
    load_sized \size, r10, r10d, gs:[{data} + rax]
    add r10, rdx
    store_r10 \size, gs:[{data} + rax]
    with_ones mov, \size, gs:[{marks} + rax]
.Lload_mirrored_\size:
    load_sized \size, r10, r10d, gs:[{data} + rax]
    jmp .Lloaded_\size
.Lload_foreign_\size:
    unless_marks_are_foreign 0, .Lload_unsettled_\size
    unless_marks_are_foreign \size-1, .Lload_unsettled_\size
    load_and_log \size
    mov r10, rdx
.Lloaded_\size:
    mov qword ptr gs:[{word}], r10
    restore_two
    go_back
.Lload_unsettled_\size:
    restore_two
.Lload_by_host_\size:
    ask_host {host_load}, \size

begin_routine .Lstore_\size
    if_private \log, .Lstore_private_\size
    mov qword ptr gs:[{spill}], rax
.Lstore_shared_\size:
    .if \size > 1
        lea eax, [r11 + \size - 1]
        xor eax, r11d
        test al, 64
        jnz .Lstore_across_\size
    .endif
    load_sized \size, r10, r10d, gs:[{word}]
    append_r10 \size
.Lstore_in_mirror_\size:
    movzx eax, r11w
    store_r10 \size, gs:[{data} + rax]
    with_ones mov, \size, gs:[{marks} + rax]
    claim_line 0
    mov rax, qword ptr gs:[{spill}]
    go_back
.Lstore_private_\size:
    load_sized \size, r10, r10d, gs:[{word}]
    store_r10 \size, [r11]
    go_back
.Lstore_across_\size:
    if_wrapping \size, eax, .Lstore_by_host_\size
    load_sized \size, r10, r10d, gs:[{word}]
    append_r10 \size
    claim_line \size-1
    load_sized \size, r10, r10d, gs:[{word}]
    jmp .Lstore_in_mirror_\size
.Lstore_by_host_\size:
    mov rax, qword ptr gs:[{spill}]
    ask_host {host_store}, \size

begin_routine .Ladd_\size
    if_private \log, .Ladd_private_\size
    test r11b, \size - 1
    jnz .Ladd_by_host_\size
    spill_two
    unless_marks_are_own 0, .Ladd_unsettled_\size
    movzx eax, r11w
    load_sized \size, rdx, edx, gs:[{marks} + rax]
    test rdx, rdx
    jz .Ladd_first_\size
    with_ones cmp, \size, gs:[{marks} + rax]
    je .Ladd_to_stored_\size
    marks_of_addition \size, r10
    cmp rdx, r10
    jne .Ladd_unsettled_\size
    load_sized \size, rdx, edx, gs:[{data} + rax]
.Ladd_first_\size:
    load_sized \size, r10, r10d, gs:[{word}]
    add r10, rdx
    mov byte ptr gs:[{has_additions}], 1
    append_r10 \size+{addition}
    movzx eax, r11w
    store_r10 \size, gs:[{data} + rax]
    marks_of_addition \size, r10
    store_r10 \size, gs:[{marks} + rax]
    claim_line 0
    restore_two
    go_back
.Ladd_to_stored_\size:
    load_sized \size, r10, r10d, gs:[{word}]
    load_sized \size, rdx, edx, gs:[{data} + rax]
    add r10, rdx
    mov qword ptr gs:[{word}], r10
    mov rdx, qword ptr gs:[{spill} + 8]
    jmp .Lstore_shared_\size
.Ladd_private_\size:
    load_sized \size, r10, r10d, [r11]
    add r10, qword ptr gs:[{word}]
    store_r10 \size, [r11]
    go_back
.Ladd_unsettled_\size:
    restore_two
.Ladd_by_host_\size:
    ask_host {host_add}, \size
.endm

// ---- Vectors, a word at a time. rax is their place in the mirror, and rdx that in the scratch operand. ----

.macro and_marks at
    and r10, qword ptr gs:[{marks} + rax + \at]
.endm

.macro copy_to_read_log at
    mov r10, qword ptr [r11 + \at]
    mov qword ptr [r13 + {read_value} + \at], r10
    mov qword ptr gs:[{operand} + rdx + \at], r10
.endm

.macro merge_with_mirror at
    mov rcx, qword ptr [r11 + \at]
    mov qword ptr [r13 + {read_value} + \at], rcx
    mov r10, qword ptr gs:[{data} + rax + \at]
    xor r10, rcx
    and r10, qword ptr gs:[{marks} + rax + \at]
    xor r10, rcx
    mov qword ptr gs:[{operand} + rdx + \at], r10
.endm

.macro copy_in_place at
    mov r10, qword ptr gs:[{operand} + rdx + \at]
    mov qword ptr [r11 + \at], r10
.endm

.macro copy_to_write_log at
    mov r10, qword ptr gs:[{operand} + rdx + \at]
    mov qword ptr [rax + {write_data} + \at], r10
.endm

.macro copy_to_mirror at
    mov r10, qword ptr gs:[{operand} + rdx + \at]
    mov qword ptr gs:[{data} + rax + \at], r10
    mov qword ptr gs:[{marks} + rax + \at], -1
.endm

.macro vector_routines size, log
begin_routine .Lload_\size
    sub dword ptr gs:[{budget}], 1
    js .Lload_by_host_\size
    if_wrapping \size, r10d, .Lload_by_host_\size
    spill_two
    unless_marks_are_own 0, .Lload_foreign_\size
    unless_marks_are_own \size-1, .Lload_foreign_\size
    movzx eax, r11w
    mov r10, -1
    each_word \size, and_marks
    inc r10
    lea r10, [rax + {data}]
    jz .Lloaded_\size
    cmp byte ptr gs:[{has_additions}], 0
    je .Lload_merged_\size
    .irp at, 0, 8, 16, 24, 32, 40, 48, 56
        .if \at < \size
            mov r10, qword ptr gs:[{marks} + rax + \at]
            test_for_addition
            jnz .Lload_unsettled_\size
        .endif
    .endr
.Lload_merged_\size:
    mov qword ptr gs:[{spill} + 16], rcx
    movzx edx, r11b
    each_word \size, merge_with_mirror
    mov rcx, qword ptr gs:[{spill} + 16]
.Lload_logged_\size:
    log_header \size
    add r13, {read_value} + \size
    lea r10, [rdx + {operand}]
.Lloaded_\size:
    restore_two
    go_back
.Lload_foreign_\size:
    unless_marks_are_foreign 0, .Lload_unsettled_\size
    unless_marks_are_foreign \size-1, .Lload_unsettled_\size
    movzx edx, r11b
    each_word \size, copy_to_read_log
    jmp .Lload_logged_\size
.Lload_unsettled_\size:
    restore_two
.Lload_by_host_\size:
    ask_host {host_load}, \size

begin_routine .Lstore_\size
    spill_two
    movzx edx, r11b
    if_private \log, .Lstore_private_\size
    if_wrapping \size, eax, .Lstore_by_host_\size
    mov rax, qword ptr gs:[{write_cursor}]
    mov qword ptr [rax], r11
    mov qword ptr [rax + {write_size}], \size
    each_word \size, copy_to_write_log
    add rax, ({write_data} + \size + {write_unit} - 1) / {write_unit} * {write_unit}
    mov qword ptr gs:[{write_cursor}], rax
    movzx eax, r11w
    each_word \size, copy_to_mirror
    claim_line 0
    claim_line \size-1
    restore_two
    go_back
.Lstore_private_\size:
    each_word \size, copy_in_place
    restore_two
    go_back
.Lstore_by_host_\size:
    restore_two
    ask_host {host_store}, \size
.endm

.pushsection .text.sle_routines, "ax", @progbits
.globl sle_routines, sle_routines_end, sle_routine_table
.hidden sle_routines, sle_routines_end, sle_routine_table
sle_routines:
    word_routines 1, 0
    word_routines 2, 1
    word_routines 4, 2
    word_routines 8, 3
    vector_routines 16, 4
    vector_routines 32, 5
    vector_routines 64, 6
sle_routines_end:

.p2align 3
.Llow_nibbles:
    .quad 0x0f0f0f0f0f0f0f0f

// Vectors are neither updated nor added to.
.macro table_row kind, widest
    .irp size, 1, 2, 4, 8, 16, 32, 64
        .if \size <= \widest
            .long .L\kind\()_\size - sle_routine_table
        .else
            .long 0
        .endif
    .endr
.endm

sle_routine_table:
    table_row load, 64
    table_row load_to_update, 8
    table_row store, 64
    table_row add, 8
.popsection
