"""The commands of the `dstoch` program. Each imports what it needs when it runs, which keeps --help quick."""
