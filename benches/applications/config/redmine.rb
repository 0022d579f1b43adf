# Debian's Redmine on a database of its own, with Rails's memcached stores: `build`, or `serve PORT`.

REDMINE = '/usr/share/redmine'
SITE, DATA_DIR, CACHE = ENV.values_at('SITE', 'DATA', 'CACHE')

# Redmine's own Gemfile has neither a memcached client nor a web server.
ENV['BUNDLE_GEMFILE'] = "#{SITE}/Gemfile"
File.write("#{SITE}/Gemfile", <<~GEMS) if ARGV == ['build']
  eval_gemfile '#{REDMINE}/Gemfile'
  gem 'dalli'
  gem 'webrick'
GEMS
ENV['DATABASE_URL'] = "sqlite3:#{DATA_DIR}/redmine.sqlite"
require "#{REDMINE}/config/application"

Rails.application.configure do
  config.cache_store = CACHE.empty? ? :null_store : [:mem_cache_store, CACHE]
  config.session_store :cache_store, key: '_redmine_session'
  config.secret_key_base = 'a benchmark has no secrets'
  config.logger = ActiveSupport::TaggedLogging.new(Logger.new($stderr))
  config.log_level = :error
end
Rails.application.initialize!

def build(pages:, accounts:, password:)
  ActiveRecord::Migration.verbose = false
  ActiveRecord::MigrationContext.new("#{REDMINE}/db/migrate", ActiveRecord::SchemaMigration).migrate
  ActiveRecord::Base.descendants.each(&:reset_column_information)
  Redmine::DefaultData::Loader.load('en')
  Setting.cache_formatted_text = '1'
  Setting.login_required = '0'
  Setting.notified_events = []
  Role.non_member.add_permission!(:edit_wiki_pages)
  Project.transaction do
    project = Project.create!(name: 'Docs', identifier: 'docs', is_public: true, enabled_module_names: %w[wiki])
    wiki = project.reload.wiki
    users = accounts.map do |login|
      User.create!(login:, password:, firstname: 'A', lastname: login, mail: "#{login}@example.com")
    end
    pages.each_with_index do |text, page|
      WikiPage.create!(wiki:, title: "Page_#{page}").create_content!(text:, author: users.last)
    end
  end
end

def tally(counter) = File.open("#{DATA_DIR}/#{counter}", 'a').tap { _1.sync = true }

def serve(port)
  renders, queries = tally('renders'), tally('queries')
  # The block of a fetch runs on a miss, and Rails announces that.
  ActiveSupport::Notifications.subscribe('cache_generate.active_support') do |*, event|
    renders << '.' if event[:key].start_with?('formatted_text/')
  end
  ActiveSupport::Notifications.subscribe('sql.active_record') { |*, event| queries << '.' unless event[:cached] }
  Rack::Handler.get('webrick').run(Rails.application, Host: '127.0.0.1', Port: port, AccessLog: [])
end

case ARGV
in ['build'] then build(**JSON.parse($stdin.read, symbolize_names: true))
in ['serve', port] then serve(Integer(port))
else abort 'usage: redmine.rb build | serve PORT'
end
