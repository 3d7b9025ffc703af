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

// Sets the zero flag if the access lies within one line. Clobbers rax.
.macro test_for_two_lines size
    lea eax, [r11 + \size - 1]
    xor eax, r11d
    test al, 64
.endm

// Puts in r10 the tag that the byte at `offset` wants, and in rax the number of its slot.
.macro find_tag offset
    lea r10, [r11 + \offset]
    movzx eax, r10w
    shr eax, 6
    or r10, 63
.endm

// Makes the slot of the byte at `offset` its line's if it is empty, and jumps if it is another's. A line that is new to
// the section will be needed at the commit, so it is sent for.
.macro claim_slot offset, taken
    find_tag \offset
    cmp qword ptr gs:[{tags} + 8 * rax], r10
    je .Lclaimed\@
    prefetchw [r10]
    cmp qword ptr gs:[{tags} + 8 * rax], 0
    jne \taken
    mov qword ptr gs:[{tags} + 8 * rax], r10
.Lclaimed\@:
.endm

// Readies a store across two lines, or jumps. If the log then turns out to be full, the slots keep owners that have
// no marks, which is harmless.
.macro claim_both_slots size, otherwise
    if_wrapping \size, eax, \otherwise
    claim_slot 0, \otherwise
    claim_slot \size-1, \otherwise
.endm

.macro mark_as_guest at
    or qword ptr gs:[{marks} + rax + \at], r10
.endm

// Leaves the marks of a store within one line whose slot is taken. Then falls through with its place in the second way
// in rax, if it can have that.
.macro store_as_guest size, done
    movzx eax, r11w
    .if \size < 8
        mov r10d, (0x01010101 * {guest}) >> (32 - 8 * \size)
    .else
        mov r10, 0x0101010101010101 * {guest}
    .endif
    each_word \size, mark_as_guest
    find_tag 0
    mov byte ptr gs:[{guests} + rax], 1
    cmp qword ptr gs:[{second_way} + {tags} + 8 * rax], r10
    je .Lclaimed\@
    cmp qword ptr gs:[{second_way} + {tags} + 8 * rax], 0
    je .Lclaimed\@
    mov byte ptr gs:[{second_way} + {guests} + rax], 1
    jmp \done
.Lclaimed\@:
    mov qword ptr gs:[{second_way} + {tags} + 8 * rax], r10
    movzx eax, r11w
    add eax, {second_way}
.endm

// For a load that does not own its slots: falls through with its place in the second way in rax if it owns that, and
// otherwise jumps, to one place if none of its bytes is buffered, and to another if only the log can tell.
.macro find_as_guest size, unbuffered, unknown
    test_for_two_lines \size
    jz .Lin_one_slot\@
    unless_marks_are_foreign 0, \unknown
    unless_marks_are_foreign \size-1, \unknown
    jmp \unbuffered
.Lin_one_slot\@:
    find_tag 0
    test byte ptr gs:[{tags} + 8 * rax], 1
    jz \unknown
    cmp byte ptr gs:[{guests} + rax], 0
    je \unbuffered
    cmp qword ptr gs:[{second_way} + {tags} + 8 * rax], r10
    je .Lown\@
    cmp byte ptr gs:[{second_way} + {guests} + rax], 0
    je \unbuffered
    jmp \unknown
.Lown\@:
    movzx eax, r11w
    add eax, {second_way}
.endm

// Jumps unless the slot of the byte at `offset` is its line's, or empty.
.macro unless_marks_are_own offset, target
    find_tag \offset
    mov rax, qword ptr gs:[{tags} + 8 * rax]
    cmp rax, r10
    je .Lown\@
    test rax, rax
    jnz \target
.Lown\@:
.endm

// Jumps unless it is another line's with no guest, or empty.
.macro unless_marks_are_foreign offset, target
    find_tag \offset
    cmp byte ptr gs:[{guests} + rax], 0
    jne \target
    mov rax, qword ptr gs:[{tags} + 8 * rax]
    cmp rax, r10
    je \target
    test rax, rax
    jz .Lforeign\@
    test al, 1
    jz \target
.Lforeign\@:
.endm

// Sets the zero flag unless the marks in r10 include an addition's or a guest's, whose two halves differ. Clobbers rdx.
.macro test_for_odd_marks
    mov rdx, r10
    shr rdx, 4
    xor rdx, r10
    test qword ptr [rip + .Llow_nibbles], rdx
.endm

// For a load that owns its slots: falls through with two registers spilled and its place in the first way in rax.
.macro find_as_owner size
    if_wrapping \size, r10d, .Lload_by_host_\size
    spill_two
    unless_marks_are_own 0, .Lload_foreign_\size
    unless_marks_are_own \size-1, .Lload_foreign_\size
    movzx eax, r11w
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
    add rax, {write_entry}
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
    find_as_owner \size
.Lload_by_marks_\size:
    with_ones cmp, \size, gs:[{marks} + rax]
    je .Lload_mirrored_\size
    load_sized \size, r10, r10d, gs:[{marks} + rax]
    test_for_odd_marks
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
    find_as_guest \size, .Lload_unbuffered_\size, .Lload_unsettled_\size
    jmp .Lload_by_marks_\size
.Lload_unbuffered_\size:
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
        test_for_two_lines \size
        jnz .Lstore_across_\size
    .endif
.Lstore_in_log_\size:
    load_sized \size, r10, r10d, gs:[{word}]
    append_r10 \size
    claim_slot 0, .Lstore_as_guest_\size
    movzx eax, r11w
.Lstore_in_way_\size:
    load_sized \size, r10, r10d, gs:[{word}]
    store_r10 \size, gs:[{data} + rax]
    with_ones mov, \size, gs:[{marks} + rax]
.Lstored_\size:
    mov rax, qword ptr gs:[{spill}]
    go_back
.Lstore_as_guest_\size:
    store_as_guest \size, .Lstored_\size
    jmp .Lstore_in_way_\size
.Lstore_private_\size:
    load_sized \size, r10, r10d, gs:[{word}]
    store_r10 \size, [r11]
    go_back
.Lstore_across_\size:
    claim_both_slots \size, .Lstore_by_host_\size
    jmp .Lstore_in_log_\size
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
    claim_slot 0, .Ladded_\size
.Ladded_\size:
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

.macro gather_odd_marks at
    mov r10, qword ptr gs:[{marks} + rax + \at]
    shr r10, 4
    xor r10, qword ptr gs:[{marks} + rax + \at]
    or rdx, r10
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

// Each entry takes two words.
.macro copy_to_write_log at
    .if \at % 16 == 0
        lea r10, [r11 + \at]
        mov qword ptr [rax + \at / 16 * {write_entry}], r10
        mov qword ptr [rax + \at / 16 * {write_entry} + {write_size}], 16
    .endif
    mov r10, qword ptr gs:[{operand} + rdx + \at]
    mov qword ptr [rax + \at / 16 * {write_entry} + {write_data} + (\at & 8)], r10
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
    find_as_owner \size
.Lload_by_marks_\size:
    mov r10, -1
    each_word \size, and_marks
    inc r10
    lea r10, [rax + {data}]
    jz .Lloaded_\size
    xor edx, edx
    each_word \size, gather_odd_marks
    test qword ptr [rip + .Llow_nibbles], rdx
    jnz .Lload_unsettled_\size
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
    find_as_guest \size, .Lload_unbuffered_\size, .Lload_unsettled_\size
    jmp .Lload_by_marks_\size
.Lload_unbuffered_\size:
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
    test_for_two_lines \size
    jz .Lstore_in_log_\size
    claim_both_slots \size, .Lstore_by_host_\size
.Lstore_in_log_\size:
    mov rax, qword ptr gs:[{write_cursor}]
    each_word \size, copy_to_write_log
    add rax, \size / 16 * {write_entry}
    mov qword ptr gs:[{write_cursor}], rax
    claim_slot 0, .Lstore_as_guest_\size
    movzx eax, r11w
.Lstore_in_way_\size:
    each_word \size, copy_to_mirror
.Lstored_\size:
    restore_two
    go_back
.Lstore_as_guest_\size:
    store_as_guest \size, .Lstored_\size
    jmp .Lstore_in_way_\size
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
