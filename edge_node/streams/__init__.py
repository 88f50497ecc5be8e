"""What an edge does because it knows HLS and DASH: it compresses playlists, and borrows ahead."""
