# See docs/deploy.md. The Secret named coopcache is yours to create.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: coopcache
resources: [redis.yaml, controller.yaml, mapping.yaml, edge.yaml]

images:
  - name: coopcache
    newName: registry.example.org/coopcache # Where you have pushed the image.

# Their names carry a hash of their contents, so a change restarts each role's pods in turn.
configMapGenerator:
  - name: cluster
    files: [cluster.toml]
  - name: settings
    literals:
      - COOPCACHE_ORIGIN=https://video.example.org
