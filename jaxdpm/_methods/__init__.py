"""The methods: a file each, written against `Round`."""
